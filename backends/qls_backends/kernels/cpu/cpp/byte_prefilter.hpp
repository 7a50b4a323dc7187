// The prefilter for AVX2 and NEON. It compares numbers byte by byte, so that one search places a
// value for each byte of a vector. Its instruction set also provides:
//
//   saturated, clamped, times_signs, high_and_low_bytes   from truncated keys to `Digits`, in any
//   order in_order          puts such bytes back in the values' order, which those from memory keep
//   prepare_for_lookup, lookup_bytes   of two tables with 16 entries to a vector
//   saturated_difference   of bytes
//   negative_lanes    a bit for each byte
//   bit_at_low_byte   1 << that byte in each word, which is zero from 32 on
#pragma once

#include <memory>

#include "label_counts.hpp"
#include "prefilter.hpp"
#include "projections.hpp"

namespace qls {

// It takes fewer runs than it has gaps. A key's path is the number of runs that start above it.
template <class Key, class Projection, size_t GAPS>
class BytePrefilter : public Prefilter<Key> {
  using Number = typename Projection::Number;

 public:
  BytePrefilter(const Grid<Key>& grid, const std::vector<Run>& runs, const Projection& projection)
      : projection_(projection) {
    std::vector<Number> starts(size_t{1} << DEPTH, Projection::LEAST), ends = starts;
    for (size_t path = 0; path < runs.size(); ++path) {
      const Run run = runs[runs.size() - 1 - path];
      starts[path] = projection(grid.lowest_in(run.first));
      ends[path] = projection(grid.highest_in(run.last));
      gap_cells_[path] = std::min(run.last + 1, grid.cells() - 1);
    }
    for (size_t level = 0, half = starts.size() / 2; level < DEPTH; ++level, half /= 2)
      starts_[level] = DigitTable<Number, 64>(
          [&](size_t path) { return starts[((2 * path + 1) * half - 1) % starts.size()]; });
    ends_ = DigitTable<Number, GAPS>([&](size_t path) { return ends[path]; });
  }

  // Short loops overlap better than one long one. Each asks for some of the next lines.
  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    Digits<Number> keys[STEPS];
    nans += projection_.read(reader, start, keys, prefetcher);
    Bytes labels[STEPS];  // The path of a key's gap, or -1 in a run.
    Marks marks;
    for (size_t step = 0; step < STEPS; step += TEAM) {
      Team<std::int8_t> paths{};
      descend<0>(keys + step, paths, [&](size_t level) QLS_INLINE_LAMBDA {
        // Four of the levels share the prefetching, and four share half of the last block's counts.
        if (level < 4) prefetcher.advance<HALF, sizeof(Key)>();
        if (level + 4 >= DEPTH) counts_.catch_up(WIDTH * step + (DEPTH - 1 - level) * HALF, HALF);
      });
      for (size_t one = 0, at = step; one < TEAM; ++one, ++at) {
        counts_.catch_up(WIDTH * step + (4 + one) * HALF, HALF);
        labels[at] = paths[one] | ends_.template exceed<GAPS, true>(paths[one], keys[at]);
        marks.set_bytes(WIDTH * at, opaque(negative_lanes(in_order(labels[at]))));
      }
    }
    counts_.add(labels, [&] { prefetcher.advance<16, sizeof(Key)>(); });
    return marks;
  }

  void add_counts_to(int64_t* cells) override { counts_.add_to(cells, gap_cells_); }

 private:
  static constexpr size_t DEPTH = std::bit_width(GAPS - 1), HALF = WIDTH / 2;
  static_assert(TEAM == 4);

  template <size_t LEVEL, class Meanwhile>
  QLS_INLINE void descend(const Digits<Number>* keys, Team<std::int8_t>& paths,
                          Meanwhile meanwhile) const {
    constexpr size_t PATHS = ((GAPS - 1) >> (DEPTH - LEVEL)) + 1;
    meanwhile(LEVEL);
    for (size_t one = 0; one < TEAM; ++one)
      paths[one] += paths[one] - starts_[LEVEL].template exceed<PATHS>(paths[one], keys[one]);
    if constexpr (LEVEL + 1 < DEPTH) descend<LEVEL + 1>(keys, paths, meanwhile);
  }

  Projection projection_;
  DigitTable<Number, 64> starts_[DEPTH];
  DigitTable<Number, GAPS> ends_;
  size_t gap_cells_[GAPS] = {};
  std::conditional_t<GAPS <= 32, FewLabelCounts, ManyLabelCounts<GAPS>> counts_;
};

// Returns the smallest that takes the runs, which are fewer than 128. Only the usual projection has
// every size, to spare the compiler.
template <size_t GAPS = 32, class Key, class Projection>
std::unique_ptr<Prefilter<Key>> make_byte_prefilter(const Grid<Key>& grid,
                                                    const std::vector<Run>& runs,
                                                    const Projection& projection) {
  constexpr size_t NEXT =
      GAPS < 64 || sizeof(typename Projection::Number) == 2 ? GAPS + 16 : 2 * GAPS;
  if constexpr (GAPS < 128)
    if (runs.size() >= GAPS) return make_byte_prefilter<NEXT>(grid, runs, projection);
  return std::make_unique<BytePrefilter<Key, Projection, GAPS>>(grid, runs, projection);
}

}  // namespace qls
