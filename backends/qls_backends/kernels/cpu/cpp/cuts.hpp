// Places keys among any number of sorted cuts: by a tree first, and then by halving.
#pragma once

#include <span>
#include <vector>

#include "keys.hpp"
#include "tree.hpp"

namespace qls {

template <class Key>
class Cuts {
 public:
  explicit Cuts(std::span<const Key> cuts)
      : size_(cuts.size()),
        stride_(std::bit_ceil(size_ / RANGES + 1)),
        lows_(stride_ * RANGES, HIGHEST<Key>) {
    std::ranges::copy(cuts, lows_.begin() + 1);
    tree_ = Tree<Key>([&](size_t range) { return lows_[range * stride_]; });
    for (size_t range = 0; range < RANGES; ++range) firsts_[leaf_of(range)] = Key(range * stride_);
  }

  // A key's place is the number of cuts at or below it. Both arrays are padded to a multiple of 64.
  QLS_INLINE void place(const Key* keys, size_t count, Key* __restrict places) const {
    for (size_t at = 0; at < count; at += TEAM * LANES<Key>) {
      Team<Key> team = tree_.leaves(load_team(keys + at));
      for (size_t one = 0; one < TEAM; ++one) team[one] = lookup<RANGES>(firsts_, team[one]);
      std::memcpy(places + at, &team, sizeof team);
    }
    for (size_t step = stride_ / 2; step; step /= 2)
      for (size_t at = 0; at < count; ++at)
        places[at] += Key(step) & -Key(keys[at] >= lows_[places[at] + step]);
    for (size_t at = 0; at < count; ++at) places[at] = std::min(places[at], Key(size_));
  }

 private:
  size_t size_, stride_;  // The stride is the number of cuts in each range of the tree.
  std::vector<Key> lows_;
  Tree<Key> tree_;
  alignas(CACHE_LINE) Key firsts_[RANGES];
};

}  // namespace qls
