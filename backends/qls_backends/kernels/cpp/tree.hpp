// Finds which of 32 ranges a key is in, by a binary search that stays in vector registers.
//
// Each level has its own small table, and adds its answer as the next higher bit. The result,
// a "leaf", is therefore the range's number with its five bits reversed.
#pragma once

#include <algorithm>

#include "vectors.hpp"

namespace qls {

constexpr size_t RANGES = 32;

constexpr size_t leaf_of(size_t range) {
  return (range & 1) << 4 | (range & 2) << 2 | (range & 4) | (range & 8) >> 2 | (range & 16) >> 4;
}

template <class Key>
class Tree {
 public:
  Tree() = default;

  // `start(range)` is the lowest key of a range, from 1 on.
  template <class Start>
  explicit Tree(Start start) {
    for (size_t level = 0; level < 5; ++level)
      for (size_t path = 0; path < size_t{1} << level; ++path)
        levels_[level][path] = start(leaf_of(path) + (RANGES / 2 >> level));
  }

  QLS_INLINE Vector<Key> leaves(Vector<Key> keys) const {
    return descend<4>(keys, descend<3>(keys, descend<2>(keys, descend<1>(keys, descend<0>(keys, Vector<Key>{})))));
  }

 private:
  template <size_t LEVEL>
  QLS_INLINE Vector<Key> descend(Vector<Key> keys, Vector<Key> path) const {
    const Vector<Key> start = lookup<size_t{1} << LEVEL>(levels_[LEVEL], path);
    if constexpr (LANES<Key> == 1) return path | Key(keys >= start) << LEVEL;
    else return keys >= start ? path | 1 << LEVEL : path;
  }

  alignas(CACHE_LINE) Key levels_[5][RANGES / 2] = {};
};

}  // namespace qls
