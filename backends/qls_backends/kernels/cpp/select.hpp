// Order statistics of a sample that is short enough to note each value's cell.
//
// One pass counts by cell. A second, over the notes, gathers the few cells that hold a rank.
#pragma once

#include <memory>
#include <numeric>
#include <utility>
#include <vector>

#include "parallel.hpp"
#include "planner.hpp"

namespace qls {

constexpr size_t FEW = 160;  // Up to here, comparing every pair is the fastest sort.

template <class Key>
void sort_keys(Key* keys, size_t count) {
  if (count > FEW || LANES<Key> == 1) return std::sort(keys, keys + count);
  alignas(CACHE_LINE) Key given[FEW], places[FEW];
  std::copy_n(keys, count, given);
  std::fill_n(given + count, -count % LANES<Key>, 0);
  for (size_t at = 0; at < count; at += LANES<Key>) {
    const Vector<Key> own = load(given + at);
    Vector<Key> smaller{};
    for (size_t other = 0; other < count; ++other) smaller = given[other] < own ? smaller + 1 : smaller;
    std::memcpy(places + at, &smaller, sizeof smaller);
  }
  // Tied keys share a place, and the running maximum fills those that they left empty.
  std::fill_n(keys, count, LOWEST<Key>);
  for (size_t at = 0; at < count; ++at) keys[places[at]] = given[at];
  for (size_t at = 1; at < count; ++at) keys[at] = std::max(keys[at], keys[at - 1]);
}

// It holds one thread's scratch, and keeps its grid from sample to sample while that suits them.
template <class Key>
class Selector {
 public:
  // Returns the number of NaNs. The sample is shared among `threads`.
  size_t select(const Reader<Key>& reader, size_t length, std::span<const int64_t> ranks, Key* out, size_t threads) {
    if (length <= FEW) {
      Key keys[FEW] = {};
      const size_t nans = reader.read(0, length, keys);
      sort_keys(keys, length);
      for (const int64_t rank : ranks) *out++ = keys[within(rank, length)];
      return nans;
    }
    parts_.resize(threads);
    const bool reused = planned_for_ / 2 < length && length < 2 * planned_for_ && !wary_;
    wary_ -= wary_ > 0;
    if (!reused) plan(reader, length);
    size_t gathered = count(reader, length, ranks);
    if (reused && gathered > 2 * expected_ + 64) {
      wary_ = 16;
      plan(reader, length);
      gathered = count(reader, length, ranks);
    }
    if (!reused || wary_) expected_ = gathered;
    gather(reader, gathered);
    for (size_t at = 0; at < ranks.size(); ++at) out[at] = pick(homes_[at], within(ranks[at], length));
    size_t nans = 0;
    for (const Part& part : parts_) nans += part.nans;
    return nans;
  }

 private:
  struct Part {
    size_t start, stop, nans;
    std::vector<uint32_t> counts;  // Later, where the part's next key of each wanted cell goes.
  };

  struct Wanted {
    size_t cell, place, ranks;
    bool sorted;
  };

  static constexpr uint16_t UNWANTED = 0xFFFF;

  static size_t within(int64_t rank, size_t length) { return std::max<int64_t>(0, std::min<int64_t>(rank, length - 1)); }

  void plan(const Reader<Key>& reader, size_t length) {
    const size_t size = length < 4096 ? 64 : length < 65536 ? FEW : std::min(length / 512, BLOCK);
    keys_.resize(size);
    int32_t positions[BLOCK];
    for (size_t at = 0; at < size; ++at)  // One from each stratum, so that no period can alias.
      positions[at] = int32_t(at * length / size + (uint32_t(at * at * 2654435769u) * (length / size) >> 32));
    reader.gather(0, positions, size, keys_.data());
    sort_keys(keys_.data(), size);
    grid_ = Grid<Key>(Planner<Key>(keys_).pieces(std::clamp<size_t>(length / 8, 128, 4096)));
    planned_for_ = length;
  }

  // Returns how many keys are to be gathered.
  size_t count(const Reader<Key>& reader, size_t length, std::span<const int64_t> ranks) {
    if (room_ < length + BLOCK) notes_.reset(new uint16_t[room_ = length + BLOCK]);
    const size_t share = (length / parts_.size() / BLOCK + 1) * BLOCK;
    in_parallel(parts_.size(), [&](size_t index) {
      Part& part = parts_[index];
      part.start = std::min(length, index * share), part.stop = std::min(length, part.start + share), part.nans = 0;
      part.counts.assign(grid_.cells(), 0);
      alignas(CACHE_LINE) Key keys[BLOCK] = {};
      uint32_t* __restrict counts = part.counts.data();
      for (size_t start = part.start; start < part.stop; start += BLOCK) {
        const size_t size = std::min(BLOCK, part.stop - start);
        uint16_t* cells = &notes_[start];
        part.nans += reader.read(start, size, keys);
        grid_.locate(keys, size, cells, reader.from(start + AHEAD));
        for_each_cell(cells, size, [&](size_t, size_t cell) { ++counts[cell]; });
      }
    });
    below_.assign(grid_.cells() + 1, 0);
    for (const Part& part : parts_)
      for (size_t cell = 0; cell < grid_.cells(); ++cell) below_[cell + 1] += part.counts[cell];
    std::partial_sum(below_.begin(), below_.end(), below_.begin());
    return find_homes(length, ranks);
  }

  size_t find_homes(size_t length, std::span<const int64_t> ranks) {
    slots_.assign(grid_.cells(), UNWANTED);
    wanted_.clear(), homes_.clear();
    size_t gathered = 0;
    for (const int64_t given : ranks) {
      const size_t rank = within(given, length);
      size_t cell = 0;
      for (size_t left = grid_.cells(); left > 1; left -= left / 2) cell += below_[cell + left / 2] <= rank ? left / 2 : 0;
      const size_t size = below_[cell + 1] - below_[cell];
      const bool one_key = size > 16 && grid_.lowest_in(cell) == grid_.highest_in(cell);
      if (slots_[cell] == UNWANTED && !one_key) {
        slots_[cell] = uint16_t(wanted_.size());
        wanted_.push_back({cell, gathered, 0, false});
        gathered += size;
      }
      if (!one_key) ++wanted_[slots_[cell]].ranks;
      homes_.push_back(uint16_t(cell));
    }
    return gathered;
  }

  void gather(const Reader<Key>& reader, size_t total) {
    // A bitmap of 1024 groups of cells fits in registers, and rules out most notes.
    const int coarseness = std::bit_width((grid_.cells() - 1) / 1024);
    alignas(CACHE_LINE) int32_t bitmap[32] = {};
    for (const Wanted& wanted : wanted_) {
      bitmap[wanted.cell >> coarseness >> 5] |= int32_t(0x80000000u >> (wanted.cell >> coarseness & 31));
      uint32_t place = uint32_t(wanted.place);
      for (Part& part : parts_) place += std::exchange(part.counts[wanted.cell], place);
    }
    keys_.resize(total);
    if (total) in_parallel(parts_.size(), [&](size_t index) {
      Part& part = parts_[index];
      alignas(CACHE_LINE) int32_t groups[BLOCK + 16] = {}, flags[BLOCK], found[BLOCK + 16];
      Key keys[BLOCK];
      for (size_t start = part.start; start < part.stop; start += BLOCK) {
        const size_t size = std::min(BLOCK, part.stop - start);
        const uint16_t* cells = &notes_[start];
        for (size_t at = 0; at < size; ++at) groups[at] = cells[at] >> coarseness;
        for (size_t at = 0; at < BLOCK; at += LANES<int32_t>) {
          const Vector<int32_t> group = load(groups + at), flag = lookup<32>(bitmap, group >> 5) << (group & 31);
          std::memcpy(flags + at, &flag, sizeof flag);
        }
        size_t count = negative(flags, size).list(size, found);
        if (coarseness) {
          for (size_t at = 0; at < count; ++at) flags[at] = -int32_t(slots_[cells[found[at]]] != UNWANTED);
          count = negative(flags, count).list(count, groups);
          for (size_t at = 0; at < count; ++at) found[at] = found[groups[at]];
        }
        reader.gather(start, found, count, keys);
        for (size_t at = 0; at < count; ++at) keys_[part.counts[cells[found[at]]]++] = keys[at];
      }
    });
  }

  Key pick(size_t cell, size_t rank) {
    if (slots_[cell] == UNWANTED) return grid_.lowest_in(cell);
    Wanted& wanted = wanted_[slots_[cell]];
    Key* keys = &keys_[wanted.place];
    const size_t size = below_[cell + 1] - below_[cell], index = rank - below_[cell];
    if (!wanted.sorted) wanted.sorted = std::is_sorted(keys, keys + size);
    if (!wanted.sorted && (size <= FEW || wanted.ranks > 4)) sort_keys(keys, size), wanted.sorted = true;
    if (!wanted.sorted) std::nth_element(keys, keys + index, keys + size);
    return keys[index];
  }

  Grid<Key> grid_;
  size_t planned_for_ = 0, expected_ = 0, wary_ = 0, room_ = 0;
  std::unique_ptr<uint16_t[]> notes_;
  std::vector<Part> parts_;
  std::vector<uint32_t> below_;
  std::vector<uint16_t> slots_, homes_;
  std::vector<Wanted> wanted_;
  std::vector<Key> keys_;
};

}  // namespace qls
