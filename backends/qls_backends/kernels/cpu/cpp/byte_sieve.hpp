// The sieve for AVX2 and NEON. It shortens images to 16 bits, so that one search places a value for
// each byte of a vector. Its instruction set also provides:
//
//   saturated, clamped, times_signs, high_and_low_bytes   from images to `BytePairs`, in any order
//   lookup_bytes      of a table with 16 entries to a vector
//   negative_lanes    a bit for each byte, back in the values' order
//   bit_at_low_byte   1 << that byte in each word, which is zero from 32 on
#pragma once

#include "byte_pairs.hpp"
#include "sieve.hpp"

namespace qls {

// It takes fewer runs than it has gaps. A key's path is the number of runs that start above it.
template <class Key, size_t GAPS>
class ByteSieve : public Sieve<Key> {
 public:
  ByteSieve(const Grid<Key>& grid, const std::vector<Run>& runs, const ImageChoice<Key>& choice)
      : image_of_(choice.image_of), shorten_(choice.shorten), words_(runs.size() / 32 + 1) {
    for (size_t path = 0; path < GAPS; ++path) {
      int start = -ShortImageMap::LARGEST, end = -ShortImageMap::LARGEST;
      if (path < runs.size()) {
        const Run run = runs[runs.size() - 1 - path];
        start = choice.short_image(grid.lowest_in(run.first));
        end = choice.short_image(grid.highest_in(run.last)) + 1;
        gap_cells_[path] = std::min(run.last + 1, grid.cells() - 1);
      }
      const size_t later = std::countr_one(path);  // The levels after the one that tests it.
      if (later < DEPTH) starts_[DEPTH - 1 - later].set(path >> (later + 1), start);
      ends_.set(path, end);
    }
  }

  // Short loops overlap better than one long one. Each asks for some of the next lines.
  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    BytePairs keys[STEPS];
    Prefetcher after;
    nans += image_of_.view(reader, start, [&](auto images_at) QLS_INLINE_LAMBDA {
      const ShortImageMap shorten = shorten_;
      after = prefetcher;
      for (size_t step = 0, at = 0; step < STEPS; ++step, at += WIDTH) {
        after.advance<QUARTER, sizeof(Key)>(QUARTER * step);
        keys[step] =
            BytePairs::of(shorten(images_at(at), images_at(at + QUARTER)),
                          shorten(images_at(at + 2 * QUARTER), images_at(at + 3 * QUARTER)));
      }
    });
    Bytes labels[STEPS];  // The path of a key's gap, or -1 in a run.
    for (size_t step = 0; step < STEPS; step += TEAM) {
      after.advance<3 * WIDTH / 8 * TEAM, sizeof(Key)>();
      Team<std::int8_t> paths{};
      descend<0>(keys + step, paths);
      for (size_t one = 0; one < TEAM; ++one)
        labels[step + one] = paths[one] | (keys[step + one] < ends_.template at<GAPS>(paths[one]));
    }
    Marks marks;
    for (size_t step = 0; step < STEPS; ++step) {
      after.advance<WIDTH / 8, sizeof(Key)>(WIDTH / 8 * step);
      marks.set_bytes(WIDTH * step, negative_lanes(labels[step]));
    }
    count(labels, 0, [&] { after.advance<16, sizeof(Key)>(); });
    for (size_t word = 1; word < GAPS / 32 && word < words_; ++word) count(labels, word, [] {});
    return marks;
  }

  void add_counts_to(int64_t* cells) const override {
    for (size_t word = 0; word < words_; ++word)
      counts_[word].add_to(cells, gap_cells_ + 32 * word);
  }

 private:
  static constexpr size_t DEPTH = std::countr_zero(GAPS), WIDTH = sizeof(Bytes),
                          QUARTER = WIDTH / 4, STEPS = BLOCK / WIDTH;

  template <size_t LEVEL>
  QLS_INLINE void descend(const BytePairs* keys, Team<std::int8_t>& paths) const {
    for (size_t one = 0; one < TEAM; ++one)
      paths[one] += paths[one] - (keys[one] < starts_[LEVEL].template at<1 << LEVEL>(paths[one]));
    if constexpr (LEVEL + 1 < DEPTH) descend<LEVEL + 1>(keys, paths);
  }

  // Each label sets its bit in a word of its own.
  template <class Meanwhile>
  QLS_INLINE void count(const Bytes* labels, size_t word, Meanwhile meanwhile) {
    using Words = BitCounts::Words;
    counts_[word].add(
        [&](size_t at) QLS_INLINE_LAMBDA {
          return bit_at_low_byte(Words(labels[at / 4] ^ std::int8_t(32 * word)) >> 8 * (at % 4));
        },
        meanwhile);
  }

  ImageMap<Key> image_of_;
  ShortImageMap shorten_;
  size_t words_;
  PairTable<GAPS / 2> starts_[DEPTH];
  PairTable<GAPS> ends_;  // Each is one past its run.
  size_t gap_cells_[GAPS] = {};
  BitCounts counts_[GAPS / 32];
};

}  // namespace qls
