// Sorting and selecting among a few keys, without branches that could be mispredicted.
#pragma once

#include <algorithm>

#include "keys.hpp"

namespace qls {

constexpr size_t FEW = 160;  // Up to here, comparing every pair is the fastest sort.

template <class Key>
void sort_keys(Key* keys, size_t count) {
  if (count > FEW || LANES<Key> == 1) return std::sort(keys, keys + count);
  constexpr size_t VECTORS = std::max<size_t>(1, 16 / LANES<Key>), STEP = VECTORS * LANES<Key>;
  static_assert(FEW % STEP == 0);
  alignas(CACHE_LINE) Key given[FEW], places[FEW];
  std::copy_n(keys, count, given);
  std::fill_n(given + count, -count % STEP, 0);
  for (size_t at = 0; at < count; at += STEP) {
    Vector<Key> smaller[VECTORS] = {};  // Several, so that no count waits for the one before.
    for (size_t other = 0; other < count; ++other)
      for (size_t one = 0; one < VECTORS; ++one)
        smaller[one] =
            given[other] < load(given + at + one * LANES<Key>) ? smaller[one] + 1 : smaller[one];
    std::memcpy(places + at, smaller, sizeof smaller);
  }
  // Tied keys share a place, and the running maximum fills those that they left empty.
  std::fill_n(keys, count, LOWEST<Key>);
  for (size_t at = 0; at < count; ++at) keys[places[at]] = given[at];
  for (size_t at = 1; at < count; ++at) keys[at] = std::max(keys[at], keys[at - 1]);
}

// Moves the keys below `limit` to the front, and returns how many there are.
template <class Key>
size_t partition(Key* keys, size_t count, Key limit) {
  size_t below = 0;
  for (size_t at = 0; at < count; ++at) {
    const Key key = keys[at];
    keys[at] = keys[below];
    keys[below] = key;
    below += key < limit;
  }
  return below;
}

// It is the highest value with no more than `rank` keys below it, whatever lies past their end.
template <class Key>
Key nth_of_few(const Key* keys, size_t count, size_t rank) {
  Vector<Key> best = Vector<Key>{} + LOWEST<Key>;
  for (size_t at = 0; at < count; at += LANES<Key>) {
    const Vector<Key> own = load(keys + at);
    Vector<Key> smaller{};
    for (size_t other = 0; other < count; ++other)
      smaller = keys[other] < own ? smaller + 1 : smaller;
    best = ((smaller <= Key(rank)) & (own > best)) ? own : best;
  }
  Key lanes[LANES<Key>];
  std::memcpy(lanes, &best, sizeof best);
  return std::ranges::max(lanes);
}

// Returns the key of a rank, and reorders the keys. A vector can be read past their end.
template <class Key>
Key nth_key(Key* keys, size_t count, size_t rank) {
  for (int tries = 0; count > 4 * LANES<Key>; ++tries) {
    if (tries == 40) return std::nth_element(keys, keys + rank, keys + count), keys[rank];
    const Key a = keys[count / 4], b = keys[count / 2], c = keys[count - count / 4];
    const Key pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
    size_t below = partition(keys, count, pivot);
    if (!below) {  // The lowest key may be tied with any number of others.
      below = pivot == HIGHEST<Key> ? count : partition(keys, count, Key(pivot + 1));
      if (rank < below) return pivot;
    }
    if (rank < below) count = below;
    else keys += below, count -= below, rank -= below;
  }
  return nth_of_few(keys, count, rank);
}

}  // namespace qls
