// Finds which of 32 ranges a key is in, by a binary search that stays in vector registers.
//
// Each level has its own small table, and adds its answer as the next higher bit. The result,
// a "leaf", is therefore the range's number with its five bits reversed.
#pragma once

#include <algorithm>

#include "vectors.hpp"

namespace qls {

constexpr size_t RANGES = 32;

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

  QLS_INLINE Team<Key> leaves(const Team<Key>& keys) const {
    Team<Key> paths{};
    descend<0>(keys, paths), descend<1>(keys, paths), descend<2>(keys, paths), descend<3>(keys, paths), descend<4>(keys, paths);
    return paths;
  }

 private:
  template <size_t LEVEL>
  QLS_INLINE void descend(const Team<Key>& keys, Team<Key>& paths) const {
    Team<Key> starts;
    for (size_t one = 0; one < TEAM; ++one) starts[one] = lookup<size_t{1} << LEVEL>(levels_[LEVEL], paths[one]);
    for (size_t one = 0; one < TEAM; ++one) {
      if constexpr (LANES<Key> == 1) paths[one] |= Key(keys[one] >= starts[one]) << LEVEL;
      else paths[one] = in_order(keys[one] >= starts[one] ? paths[one] | 1 << LEVEL : paths[one]);
    }
  }

  alignas(CACHE_LINE) Key levels_[5][RANGES / 2] = {};
};

}  // namespace qls
