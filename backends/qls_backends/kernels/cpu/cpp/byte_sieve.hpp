// The sieve for AVX2 and NEON. It shortens images to 16 bits, so that one search places a value for
// each byte of a vector. Its instruction set also provides:
//
//   saturated, clamped, times_signs, high_and_low_bytes   from images to `BytePairs`, in any order
//   prepare_for_lookup, lookup_bytes   of two tables with 16 entries to a vector
//   in_order          puts such bytes back in the values' order, which those from memory keep
//   negative_lanes    a bit for each byte
//   bit_at_low_byte   1 << that byte in each word, which is zero from 32 on
#pragma once

#include <memory>

#include "byte_pairs.hpp"
#include "label_counts.hpp"
#include "sieve.hpp"

namespace qls {

// It takes fewer runs than it has gaps. A key's path is the number of runs that start above it.
template <class Key, size_t GAPS>
class ByteSieve : public Sieve<Key> {
 public:
  ByteSieve(const Grid<Key>& grid, const std::vector<Run>& runs, const ImageChoice<Key>& choice)
      : choice_(choice) {
    std::vector<int> starts(size_t{1} << DEPTH, -ShortImageMap::LARGEST), ends = starts;
    for (size_t path = 0; path < runs.size(); ++path) {
      const Run run = runs[runs.size() - 1 - path];
      starts[path] = choice.shorten(choice.lowest_in(run.first));
      ends[path] = choice.shorten(choice.highest_in(run.last)) + 1;
      gap_cells_[path] = std::min(run.last + 1, grid.cells() - 1);
    }
    for (size_t level = 0, half = starts.size() / 2; level < DEPTH; ++level, half /= 2)
      starts_[level] = PairTable<64>(
          [&](size_t path) { return starts[((2 * path + 1) * half - 1) % starts.size()]; });
    ends_ = PairTable<GAPS>([&](size_t path) { return ends[path]; });
  }

  // Short loops overlap better than one long one. Each asks for some of the next lines.
  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    BytePairs keys[STEPS];
    Prefetcher after;
    nans += choice_.view(reader, start, [&](auto images_at) QLS_INLINE_LAMBDA {
      const ShortImageMap shorten = choice_.shorten;
      after = prefetcher;
      for (size_t step = 0, at = 0; step < STEPS; ++step, at += WIDTH) {
        after.advance<QUARTER, sizeof(Key)>(QUARTER * step);
        keys[step] =
            BytePairs::of(shorten(images_at(at), images_at(at + QUARTER)),
                          shorten(images_at(at + 2 * QUARTER), images_at(at + 3 * QUARTER)));
      }
    });
    Bytes labels[STEPS];  // The path of a key's gap, or -1 in a run.
    Marks marks;
    for (size_t step = 0; step < STEPS; step += TEAM) {
      Team<std::int8_t> paths{};
      descend<0>(keys + step, paths, [&](size_t level) QLS_INLINE_LAMBDA {
        if (level < 4) after.advance<HALF, sizeof(Key)>();
        if (level + 4 >= DEPTH) counts_.catch_up(WIDTH * step + (DEPTH - 1 - level) * HALF, HALF);
      });
      for (size_t one = 0, at = step; one < TEAM; ++one, ++at) {
        counts_.catch_up(WIDTH * step + (4 + one) * HALF, HALF);
        labels[at] = paths[one] | (keys[at] < ends_.template at<GAPS>(paths[one]));
        marks.set_bytes(WIDTH * at, opaque(negative_lanes(in_order(labels[at]))));
      }
    }
    counts_.add(labels, [&] { after.advance<16, sizeof(Key)>(); });
    return marks;
  }

  void add_counts_to(int64_t* cells) override { counts_.add_to(cells, gap_cells_); }

 private:
  static constexpr size_t DEPTH = std::bit_width(GAPS - 1), WIDTH = sizeof(Bytes), HALF = WIDTH / 2,
                          QUARTER = WIDTH / 4, STEPS = BLOCK / WIDTH;
  static_assert(TEAM == 4, "A team's prefetching and counting are spread over four levels.");

  template <size_t LEVEL, class Meanwhile>
  QLS_INLINE void descend(const BytePairs* keys, Team<std::int8_t>& paths,
                          Meanwhile meanwhile) const {
    constexpr size_t PATHS = ((GAPS - 1) >> (DEPTH - LEVEL)) + 1;
    meanwhile(LEVEL);
    for (size_t one = 0; one < TEAM; ++one)
      paths[one] += paths[one] - (keys[one] < starts_[LEVEL].template at<PATHS>(paths[one]));
    if constexpr (LEVEL + 1 < DEPTH) descend<LEVEL + 1>(keys, paths, meanwhile);
  }

  ImageChoice<Key> choice_;
  PairTable<64> starts_[DEPTH];
  PairTable<GAPS> ends_;  // Each is one past its run.
  size_t gap_cells_[GAPS] = {};
  std::conditional_t<GAPS <= 32, FewLabelCounts, ManyLabelCounts<GAPS>> counts_;
};

// Returns the smallest that takes the runs, which are fewer than 128.
template <class Key, size_t GAPS = 32>
std::unique_ptr<Sieve<Key>> make_byte_sieve(const Grid<Key>& grid, const std::vector<Run>& runs,
                                            const ImageChoice<Key>& choice) {
  if constexpr (GAPS < 128)
    if (runs.size() >= GAPS) return make_byte_sieve<Key, GAPS + 16>(grid, runs, choice);
  return std::make_unique<ByteSieve<Key, GAPS>>(grid, runs, choice);
}

}  // namespace qls
