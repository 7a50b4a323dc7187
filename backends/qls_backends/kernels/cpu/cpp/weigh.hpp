// The two kinds of pass, for a sample whose values have weights.
#pragma once

#include "count.hpp"
#include "sweep.hpp"

namespace qls {

// Adds each weight to its cell. Returns how many values are in kept cells, and notes where.
template <class Key, class Weight>
size_t weigh_cells(const Reader<Key>& reader, std::span<const Weight> weights,
                   const Grid<Key>& grid, const std::uint8_t* actions, Weight* sums,
                   int64_t* kept) {
  alignas(CACHE_LINE) uint16_t cells[BLOCK];
  size_t found = 0;
  for (size_t start = 0; start < weights.size(); start += BLOCK) {
    const size_t size = std::min(BLOCK, weights.size() - start);
    Prefetcher prefetcher = reader.from(start + AHEAD);
    grid.locate(reader, start, size, cells, prefetcher);
    for_each_cell<sizeof(Key)>(cells, size, prefetcher, [&](size_t at, size_t cell) {
      sums[cell] += weights[start + at];
      if (actions[cell] == KEEP) kept[found++] = start + at;
    });
  }
  return found;
}

template <class Key, class Weight>
void weigh_between(const Reader<Key>& reader, std::span<const Weight> weights,
                   std::span<const Key> sorted, Weight* sums) {
  const Cuts<Key> cuts(sorted);
  alignas(CACHE_LINE) Key keys[BLOCK] = {}, places[BLOCK];
  for (size_t start = 0; start < weights.size(); start += BLOCK) {
    const size_t size = std::min(BLOCK, weights.size() - start);
    reader.read(start, size, keys);
    cuts.place(keys, size, places);
    for_each_cell(places, size,
                  [&](size_t at, size_t place) { sums[place] += weights[start + at]; });
  }
}

}  // namespace qls
