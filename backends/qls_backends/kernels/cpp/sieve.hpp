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
      floor_ = (low >> shift_) - 1, ceiling_ = (high >> shift_) + 1;
    }
    const auto run_at = [&](size_t range) { return runs[std::min(range, runs.size()) - 1]; };
    tree_ = Tree<int32_t>([&](size_t range) { return image(grid.lowest_in(run_at(range).first)); });
    ends_[0] = LOWEST<int32_t>;
    for (size_t range = 1; range < RANGES; ++range) {
      ends_[leaf_of(range)] = image(grid.highest_in(run_at(range).last));
      gap_cells_[leaf_of(range)] = std::min(run_at(range).last + 1, grid.cells() - 1);
    }
  }

  // Takes a whole block, and appends the keys that pass.
  QLS_INLINE Key* filter(const Key* keys, Key* passed, Prefetcher prefetcher) {
    constexpr size_t WIDTH = LANES<int32_t>;
    alignas(CACHE_LINE) int32_t images[BLOCK];
    alignas(CACHE_LINE) Vector<uint32_t> gaps[BLOCK / WIDTH];
    const int32_t* narrow = images;
    if constexpr (sizeof(Key) == 4) narrow = keys;
    else for (size_t at = 0; at < BLOCK; ++at) images[at] = image(keys[at]);
    const Tree<int32_t> tree = tree_;
    for (size_t group = 0; group < BLOCK; group += 16, prefetcher.advance())
      for (size_t at = group; at < group + 16; at += WIDTH) {
        const Vector<int32_t> key = load(narrow + at), leaf = tree.leaves(key), end = lookup<RANGES>(ends_, leaf);
        gaps[at / WIDTH] = key <= end ? Vector<uint32_t>{} : 1u << Vector<uint32_t>(leaf);
        passed = append_chosen(at_most(key, end), keys + at, passed);
      }
    counts_.add(gaps);
    return passed;
  }

  // A gap's count goes to its first cell.
  void add_counts_to(int64_t* cells) const {
    const auto totals = counts_.totals();
    for (size_t leaf = 0; leaf < RANGES; ++leaf) cells[gap_cells_[leaf]] += totals[leaf];
  }

 private:
  QLS_INLINE int32_t image(Key key) const {
    if constexpr (sizeof(Key) == 4) return key;
    else return int32_t(uint32_t(std::min(std::max(key >> shift_, floor_), ceiling_)) - uint32_t(floor_));
  }

  Tree<int32_t> tree_;
  alignas(CACHE_LINE) int32_t ends_[RANGES];
  size_t gap_cells_[RANGES] = {};
  int64_t shift_ = 0, floor_ = 0, ceiling_ = 0;
  BitCounts counts_;
};

}  // namespace qls
