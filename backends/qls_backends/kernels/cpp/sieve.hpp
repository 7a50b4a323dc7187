// Sets aside, at the speed of memory, the keys that lie between a few open runs of cells.
//
// It compares 32-bit images of the keys, so it may let a few too many through. That is harmless:
// the grid sees whatever passes. Keys that are set aside are counted only by the gap they are in.
#pragma once

#include <vector>

#include "bit_counts.hpp"
#include "grid.hpp"

namespace qls {

struct Run {
  size_t first, last;  // Cells.
};

template <class Key>
class Sieve {
 public:
  // There are from 1 to 31 runs.
  Sieve(const Grid<Key>& grid, const std::vector<Run>& runs) {
    const Key low = grid.lowest_in(runs.front().first), high = grid.highest_in(runs.back().last);
    if constexpr (sizeof(Key) == 8) {
      shift_ = std::max(1, int(std::bit_width(uint64_t(high) - uint64_t(low))) - 30);
      // The high halves are the cheapest images, and do if they tell enough places apart.
      if (shift_ > 18) shift_ = 32, floor_ = LOWEST<int32_t>, ceiling_ = HIGHEST<int32_t>, base_ = 0;
      else base_ = floor_ = (low >> shift_) - 1, ceiling_ = (high >> shift_) + 1;
    }
    const auto run_at = [&](size_t range) { return runs[std::min(range, runs.size()) - 1]; };
    tree_ = Tree<int32_t>([&](size_t range) { return image(grid.lowest_in(run_at(range).first)); });
    ends_[0] = LOWEST<int32_t>;
    for (size_t range = 1; range < RANGES; ++range) {
      ends_[leaf_of(range)] = image(grid.highest_in(run_at(range).last));
      gap_cells_[leaf_of(range)] = std::min(run_at(range).last + 1, grid.cells() - 1);
    }
  }

  // Takes the block at `start`, lists the keys that pass as positions after `origin`, and returns how many.
  QLS_INLINE size_t filter(const Reader<Key>& reader, size_t origin, size_t start, int32_t* passed, size_t& nans, Prefetcher prefetcher) {
    alignas(CACHE_LINE) int32_t images[BLOCK];
    alignas(CACHE_LINE) Vector<uint32_t> gaps[BLOCK / WIDTH];
    Marks marks;
    // Half of the next lines are asked for while sifting, and a quarter in each step after it.
    const bool is_direct = reader.is_dense_float() && (sizeof(Key) == 4 || shift_ == 32) && !wary_;
    wary_ -= wary_ > 0;
    if (!is_direct || !sift_floats(reader, start, gaps, marks, prefetcher)) {
      if constexpr (sizeof(Key) == 4) {
        nans += reader.read(start, BLOCK, images);
      } else {
        alignas(CACHE_LINE) Key keys[BLOCK];
        nans += reader.read(start, BLOCK, keys);
        for (size_t at = 0; at < BLOCK; ++at) images[at] = image(keys[at]);
      }
      marks = {};
      sift([&](size_t at) { return load(images + at); }, gaps, marks, prefetcher);
    }
    counts_.add(gaps, [&] { prefetcher.advance<16, sizeof(Key)>(); });
    marks.invert();
    return marks.list(BLOCK, passed, int32_t(start - origin), [&] { prefetcher.advance<16, sizeof(Key)>(); });
  }

  // A gap's count goes to its first cell.
  void add_counts_to(int64_t* cells) const {
    const auto totals = counts_.totals();
    for (size_t leaf = 0; leaf < RANGES; ++leaf) cells[gap_cells_[leaf]] += totals[leaf];
  }

 private:
  static constexpr size_t WIDTH = LANES<int32_t>;

  // Marks the images between the open runs, and gives each a bit for its gap.
  template <class ImagesAt>
  QLS_INLINE void sift(ImagesAt images_at, Vector<uint32_t>* gaps, Marks& marks, Prefetcher& prefetcher) const {
    const Tree<int32_t> tree = tree_;
    for (size_t at = 0; at < BLOCK; at += TEAM * WIDTH) {
      prefetcher.advance<TEAM * WIDTH / 2, sizeof(Key)>(at / 2);
      Team<int32_t> keys, ends;
      for (size_t one = 0; one < TEAM; ++one) keys[one] = images_at(at + one * WIDTH);
      const Team<int32_t> leaves = tree.leaves(keys);
      for (size_t one = 0; one < TEAM; ++one) ends[one] = lookup<RANGES>(ends_, leaves[one]);
      for (size_t one = 0; one < TEAM; ++one) {
#if defined(__AVX512F__)  // One comparison serves both, which the compiler does not see.
        const __mmask16 closed = _mm512_cmpgt_epi32_mask(__m512i(keys[one]), __m512i(ends[one]));
        gaps[at / WIDTH + one] = Vector<uint32_t>(_mm512_maskz_sllv_epi32(closed, _mm512_set1_epi32(1), __m512i(leaves[one])));
        marks.set(at + one * WIDTH, closed);
#else
        gaps[at / WIDTH + one] = keys[one] <= ends[one] ? Vector<uint32_t>{} : 1u << Vector<uint32_t>(leaves[one]);
        marks.set(at + one * WIDTH, at_most(keys[one], ends[one]) ^ ((1u << WIDTH) - 1));
#endif
      }
    }
  }

  // The same, straight from memory. It gives up on a block with a value that is not finite.
  QLS_INLINE bool sift_floats(const Reader<Key>& reader, size_t start, Vector<uint32_t>* gaps, Marks& marks, Prefetcher& prefetcher) {
    const char* from = reader.address(start);
    Vector<int32_t> largest{};
    sift([&](size_t at) {
      Vector<int32_t> bits;
      if constexpr (sizeof(Key) == 8) bits = high_halves(from + 8 * at);
      else std::memcpy(&bits, from + 4 * at, sizeof bits);
      const Vector<int32_t> magnitude = bits & HIGHEST<int32_t>;
      largest = magnitude > largest ? magnitude : largest;
      return magnitude ^ bits >> 31;
    }, gaps, marks, prefetcher);
    if (at_most(Vector<int32_t>{} + reader.infinity(), largest)) wary_ = 32;
    return !wary_;
  }

  QLS_INLINE int32_t image(Key key) const {
    if constexpr (sizeof(Key) == 4) return key;
    else return int32_t(uint32_t(std::min(std::max(key >> shift_, floor_), ceiling_)) - uint32_t(base_));
  }

  Tree<int32_t> tree_;
  alignas(CACHE_LINE) int32_t ends_[RANGES];
  size_t gap_cells_[RANGES] = {};
  int64_t shift_ = 0, floor_ = 0, ceiling_ = 0, base_ = 0;
  size_t wary_ = 0;
  BitCounts counts_;
};

}  // namespace qls
