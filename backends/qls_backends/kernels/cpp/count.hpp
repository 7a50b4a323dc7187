// Counts a sample's keys between sorted cuts.
#pragma once

#include <span>
#include <vector>

#include "lens.hpp"
#include "marks.hpp"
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
  Lens<Key> lens;
  int32_t low = 0, high = 0;  // The images between these are all in the busiest place.
  for (size_t start = 0; start < length; start += BLOCK) {
    const size_t size = std::min(BLOCK, length - start);
    Prefetcher prefetcher = reader.from(start + AHEAD);
    if (low < high && size == BLOCK) {
      Marks marks;
      lens.view(reader, start, [&](auto images_at) QLS_INLINE_LAMBDA {
        marks = {};
        for (size_t at = 0; at < BLOCK; at += LANES<int32_t>) {
          const Vector<int32_t> own = images_at(at).whole(), none{};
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
      lens = Lens<Key>::between(from, to);
      low = lens(from);
      high = 2 * size_t(counts[busiest]) > start + size ? lens(to) : low;
    }
  }
}

}  // namespace qls
