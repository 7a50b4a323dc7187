// Finds which of up to 128 ranges a key is in, by a binary search that stays in vector registers.
//
// Each level has its own small table, and adds its answer as the next higher bit. The result,
// a "leaf", is therefore the range's number with its bits reversed.
#pragma once

#include <algorithm>

#include "vectors.hpp"

namespace qls {

constexpr size_t RANGES = 32;  // Of a tree of the usual depth.

// Each level waits for the one before, so several vectors descend together to fill the time.
constexpr size_t TEAM = 4;

template <class Key>
struct Team {
  Vector<Key> vectors[TEAM];

  QLS_INLINE Vector<Key>& operator[](size_t one) { return vectors[one]; }
  QLS_INLINE Vector<Key> operator[](size_t one) const { return vectors[one]; }
};

template <class Key>
QLS_INLINE Team<Key> load_team(const Key* from) {
  Team<Key> team;
  for (size_t one = 0; one < TEAM; ++one) team[one] = load(from + one * LANES<Key>);
  return team;
}

constexpr size_t leaf_of(size_t range, size_t ranges = RANGES) {
  size_t leaf = 0;
  for (size_t bit = 1; bit < ranges; bit *= 2) leaf = 2 * leaf + bool(range & bit);
  return leaf;
}

template <class Key, size_t LEAVES = RANGES>
class Tree {
 public:
  Tree() = default;

  // `start(range)` is the lowest key of a range, from 1 on.
  template <class Start>
  explicit Tree(Start start) {
    for (size_t level = 0; level < DEPTH; ++level)
      for (size_t path = 0; path < size_t{1} << level; ++path)
        levels_[level][path] = start(leaf_of(path, LEAVES) + (LEAVES / 2 >> level));
  }

  // With fewer PARTS than leaves it stops early, at the first leaf of the key's part.
  template <size_t PARTS = LEAVES>
  QLS_INLINE Team<Key> leaves(const Team<Key>& keys) const {
    Team<Key> paths;
    for (size_t one = 0; one < TEAM; ++one) paths[one] = Vector<Key>{} + as_index<Key>(0);
    descend<0, PARTS>(keys, paths);
    return paths;
  }

 private:
  static constexpr size_t DEPTH = std::countr_zero(LEAVES);

  template <size_t LEVEL, size_t PARTS>
  QLS_INLINE void descend(const Team<Key>& keys, Team<Key>& paths) const {
    constexpr Key BIT = as_index<Key>(1 << LEVEL) - as_index<Key>(0);
    Team<Key> starts;
    for (size_t one = 0; one < TEAM; ++one)
      starts[one] = lookup<size_t{1} << LEVEL>(levels_[LEVEL], paths[one]);
    for (size_t one = 0; one < TEAM; ++one)
      set_where_at_least<Key>(paths[one], BIT, keys[one], starts[one]);
    if constexpr (2 << LEVEL < PARTS) descend<LEVEL + 1, PARTS>(keys, paths);
  }

  alignas(CACHE_LINE) Key levels_[DEPTH][std::max(LEAVES / 2, LANES<Key>)] = {};
};

}  // namespace qls
