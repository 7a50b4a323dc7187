// The prefilter for AVX-512. It searches among 16-bit keys, so that one search places 32 values.
// Where 16 bits cannot tell the runs apart, as in tight clusters, TreePrefilter takes its place.
#pragma once

#include <memory>

#include "prefilter.hpp"

namespace qls {

// It takes fewer runs than it has gaps. Only the first GAPS of the tree's leaves are ever reached,
// so that only those need counting.
template <class Key, size_t GAPS>
class ShortPrefilter : public Prefilter<Key> {
 public:
  ShortPrefilter(const Grid<Key>& grid, const std::vector<Run>& runs,
                 const ProjectionChoice<Key>& choice)
      : choice_(choice) {
    const auto shortened = [&](Key key) { return choice.shorten(choice.truncate(key)); };
    std::vector<int16_t> starts(LEAVES, HIGHEST<int16_t>);
    ends_[0] = LOWEST<int16_t>;
    size_t range = 1;
    for (const Run& run : runs) {
      // A range whose leaf is not to be reached starts where the next one does.
      do starts[range] = shortened(grid.lowest_in(run.first));
      while (leaf_of(range++, LEAVES) >= GAPS);
      const size_t leaf = leaf_of(range - 1, LEAVES);
      ends_[leaf] = shortened(grid.highest_in(run.last));
      for (size_t half = 0; half < 2; ++half)  // A word that is counted holds two values.
        gap_cells_[leaf / 16][16 * half + leaf % 16] = std::min(run.last + 1, grid.cells() - 1);
    }
    tree_ = Tree<int16_t, LEAVES>([&](size_t range) { return starts[range]; });
  }

  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    Shorts gaps[STEPS];
    Marks marks;
    nans += choice_.truncate.view(reader, start, [&](auto truncated_at) QLS_INLINE_LAMBDA {
      marks = sift(truncated_at, gaps, prefetcher);
    });
    prefetcher.address += BLOCK / 2 * prefetcher.stride;
    for (size_t word = 0; word < WORDS; ++word) {
      const __m512i first = _mm512_set1_epi16(int16_t(16 * word));
      const auto bits_at = [&](size_t at) {  // A shift by 16 or more gives zero.
        return BitCounts<>::Words(
            _mm512_sllv_epi16(_mm512_set1_epi16(1), __m512i(gaps[at]) ^ first));
      };
      counts_[word].add(bits_at, [&] {  // The first words ask for the other half of the lines.
        if (word < 4) prefetcher.advance<BLOCK / (WORDS < 4 ? 16 : 32), sizeof(Key)>();
      });
    }
    return marks;
  }

  void add_counts_to(int64_t* cells) override {
    for (size_t word = 0; word < WORDS; ++word) counts_[word].add_to(cells, gap_cells_[word]);
  }

 private:
  static constexpr size_t WIDTH = LANES<int16_t>, STEPS = BLOCK / WIDTH, WORDS = GAPS / 16;
  static constexpr size_t LEAVES = std::bit_ceil(GAPS);

  // Marks the keys in the open runs, whose gap is -1. It asks for half of the next lines.
  template <class TruncatedAt>
  QLS_INLINE Marks sift(TruncatedAt truncated_at, Shorts* gaps, Prefetcher prefetcher) const {
    Marks marks;
    const ShortKeyMap shorten = choice_.shorten;
    for (size_t step = 0; step < STEPS; step += TEAM) {
      Team<int16_t> keys;
      for (size_t one = 0, at = step * WIDTH; one < TEAM; ++one, at += WIDTH) {
        prefetcher.advance<WIDTH / 2, sizeof(Key)>();
        keys[one] = shorten(truncated_at(at), truncated_at(at + WIDTH / 2));
      }
      const Team<int16_t> leaves = tree_.leaves(keys);
      for (size_t one = 0; one < TEAM; ++one) {
        const Shorts ends = lookup<LEAVES>(ends_, leaves[one]);
        const __mmask32 is_open = _mm512_cmple_epi16_mask(__m512i(keys[one]), __m512i(ends));
        gaps[step + one] =
            Shorts(_mm512_mask_mov_epi16(__m512i(leaves[one]), is_open, _mm512_set1_epi16(-1)));
        marks.set_bytes((step + one) * WIDTH, is_open);
      }
    }
    return marks;
  }

  ProjectionChoice<Key> choice_;
  Tree<int16_t, LEAVES> tree_;
  alignas(CACHE_LINE) int16_t ends_[LEAVES] = {};
  size_t gap_cells_[WORDS][32] = {};
  BitCounts<STEPS> counts_[WORDS];
};

// Returns the smallest that takes the runs, which are fewer than 128.
template <size_t GAPS = 32, class Key>
std::unique_ptr<Prefilter<Key>> make_short_prefilter(const Grid<Key>& grid,
                                                     const std::vector<Run>& runs,
                                                     const ProjectionChoice<Key>& choice) {
  if constexpr (GAPS < 128)
    if (runs.size() >= GAPS) return make_short_prefilter<GAPS + 32>(grid, runs, choice);
  return std::make_unique<ShortPrefilter<Key, GAPS>>(grid, runs, choice);
}

}  // namespace qls
