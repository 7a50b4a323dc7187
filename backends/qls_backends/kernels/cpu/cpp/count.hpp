// Counts a sample's keys between sorted cuts.
#pragma once

#include <span>

#include "cuts.hpp"
#include "marks.hpp"
#include "truncated_keys.hpp"

namespace qls {

// Cuts in the tails leave most keys in one place, and those cost one comparison each.
template <class Key>
void count_between(const Reader<Key>& reader, size_t length, std::span<const Key> sorted,
                   int64_t* counts) {
  const Cuts<Key> cuts(sorted);
  alignas(CACHE_LINE) Key keys[BLOCK] = {}, places[BLOCK];
  alignas(CACHE_LINE) int32_t positions[BLOCK + Marks::SPILL];
  const auto count_keys = [&](size_t count) {
    cuts.place(keys, count, places);
    for_each_cell(places, count, [&](size_t, size_t place) { ++counts[place]; });
  };
  size_t busiest = 0;
  KeyMap<Key> truncate;
  int32_t low = 0, high = 0;  // The truncated keys between these are all in the busiest place.
  for (size_t start = 0; start < length; start += BLOCK) {
    const size_t size = std::min(BLOCK, length - start);
    Prefetcher prefetcher = reader.from(start + AHEAD);
    if (low < high && size == BLOCK) {
      Marks marks;
      truncate.view(reader, start, [&](auto truncated_at) QLS_INLINE_LAMBDA {
        marks = {};
        for (size_t at = 0; at < BLOCK; at += LANES<int32_t>) {
          const Vector<int32_t> own = truncated_at(at).whole(), none{};
          marks.set(at, at_most(own, none + low) | at_most(none + high, own));
          prefetcher.advance<LANES<int32_t>, sizeof(Key)>(at);
        }
      });
      const size_t found = marks.list(positions, 0);
      counts[busiest] += BLOCK - found;
      reader.gather(start, positions, found, keys);
      count_keys(found);
    } else {
      reader.read(start, size, keys);
      prefetcher.advance<BLOCK, sizeof(Key)>();
      count_keys(size);
    }
    if (start % (256 * BLOCK) == 0) {
      busiest = std::max_element(counts, counts + sorted.size() + 1) - counts;
      const Key from = busiest ? sorted[busiest - 1] : LOWEST<Key>,
                to = busiest < sorted.size() ? sorted[busiest] : HIGHEST<Key>;
      truncate = KeyMap<Key>::between(from, to);
      low = truncate(from);
      high = 2 * size_t(counts[busiest]) > start + size ? truncate(to) : low;
    }
  }
}

}  // namespace qls
