// Sets aside, at the speed of memory, the keys that lie between a few open runs of cells.
//
// It compares the keys' truncated keys, so it may let a few too many through. That is harmless: the
// grid sees whatever passes. Keys that are set aside are counted only by the gap that they are in.
#pragma once

#include <vector>

#include "bit_counts.hpp"
#include "marks.hpp"
#include "projection_choice.hpp"

namespace qls {

template <class Key>
class Prefilter {
 public:
  virtual ~Prefilter() = default;

  // Takes the block at `start`, and marks the values that pass.
  virtual Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
                       Prefetcher prefetcher) = 0;

  // A gap's count goes to its first cell. It is called once, at the end.
  virtual void add_counts_to(int64_t* cells) = 0;
};

// It takes fewer runs than it has gaps.
template <class Key, size_t GAPS>
class TreePrefilter : public Prefilter<Key> {
 public:
  TreePrefilter(const Grid<Key>& grid, const std::vector<Run>& runs, const KeyMap<Key>& truncate)
      : truncate_(truncate) {
    const auto run_at = [&](size_t range) { return runs[std::min(range, runs.size()) - 1]; };
    tree_ = Tree<int32_t, GAPS>(
        [&](size_t range) { return truncate(grid.lowest_in(run_at(range).first)); });
    ends_[0] = LOWEST<int32_t>;
    for (size_t range = 1; range < GAPS; ++range) {
      ends_[leaf_of(range, GAPS)] = truncate(grid.highest_in(run_at(range).last));
      gap_cells_[leaf_of(range, GAPS)] = std::min(run_at(range).last + 1, grid.cells() - 1);
    }
  }

  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    alignas(CACHE_LINE) Vector<uint32_t> gaps[WORDS][BLOCK / WIDTH];
    Marks marks;
    nans += truncate_.view(reader, start, [&](auto truncated_at) QLS_INLINE_LAMBDA {
      marks = sift(truncated_at, gaps, prefetcher);
    });
    counts_[0].add([&](size_t at) { return gaps[0][at]; },
                   [&] { prefetcher.advance<16, sizeof(Key)>(); });
    for (size_t word = 1; word < WORDS; ++word)
      counts_[word].add([&](size_t at) { return gaps[word][at]; }, [] {});
    return marks;
  }

  void add_counts_to(int64_t* cells) override {
    for (size_t word = 0; word < WORDS; ++word) counts_[word].add_to(cells, gap_cells_ + 32 * word);
  }

 private:
  static constexpr size_t WIDTH = LANES<int32_t>, WORDS = GAPS / 32;

  // Marks the truncated keys in the open runs, and gives each of the others a bit for its gap.
  template <class TruncatedAt>
  QLS_INLINE Marks sift(TruncatedAt truncated_at, Vector<uint32_t> (*gaps)[BLOCK / WIDTH],
                        Prefetcher& prefetcher) const {
    Marks closed;
    const Tree<int32_t, GAPS> tree = tree_;
    for (size_t step = 0; step < BLOCK / WIDTH; step += TEAM) {
      // Three quarters of the next lines are asked for here, and the rest while counting.
      if (step * WIDTH % 64 == 0) prefetcher.advance<48, sizeof(Key)>();
      Team<int32_t> keys, ends;
      for (size_t one = 0; one < TEAM; ++one)
        keys[one] = truncated_at((step + one) * WIDTH).whole();
      const Team<int32_t> leaves = tree.leaves(keys);
      for (size_t one = 0; one < TEAM; ++one) ends[one] = lookup<GAPS>(ends_, leaves[one]);
      for (size_t one = 0; one < TEAM; ++one) {
#if defined(__AVX512F__)  // One comparison serves both. A shift by 32 or more gives zero.
        const __mmask16 mask = _mm512_cmpgt_epi32_mask(__m512i(keys[one]), __m512i(ends[one]));
        for (size_t word = 0; word < WORDS; ++word)
          gaps[word][step + one] = Vector<uint32_t>(_mm512_maskz_sllv_epi32(
              mask, _mm512_set1_epi32(1), __m512i(leaves[one] ^ int32_t(32 * word))));
#else
        const uint32_t mask = at_most(keys[one], ends[one]) ^ ((1u << WIDTH) - 1);
        const Vector<uint32_t> none{}, bit = (none + 1) << Vector<uint32_t>(leaves[one]);
        gaps[0][step + one] = keys[one] <= ends[one] ? none : bit;
#endif
        closed.set((step + one) * WIDTH, mask);
      }
    }
    closed.invert();
    return closed;
  }

  KeyMap<Key> truncate_;
  Tree<int32_t, GAPS> tree_;
  alignas(CACHE_LINE) int32_t ends_[GAPS];
  size_t gap_cells_[GAPS] = {};
  BitCounts<> counts_[WORDS];
};

}  // namespace qls
