// Order statistics of a sample that is short enough to note each value's cell.
//
// One pass counts by cell. A second, over the notes, gathers the few cells that hold a rank.
#pragma once

#include <memory>
#include <numeric>
#include <utility>
#include <vector>

#include "marks.hpp"
#include "parallel.hpp"
#include "planner.hpp"
#include "sort.hpp"

namespace qls {

// Marks a few wanted cells among many, and hardly any others. It fits in registers.
class CellFilter {
 public:
  explicit CellFilter(size_t cells) : shift_(std::bit_width((cells - 1) / (32 * WORDS))) {}

  void add(size_t cell) {
    by_high_bits_[cell >> shift_ >> 5] |= int32_t(0x80000000u >> (cell >> shift_ & 31));
    by_low_bits_[(cell >> 5) % WORDS] |= int32_t(0x80000000u >> (cell & 31));
  }

  // Takes BLOCK cells.
  QLS_INLINE Marks marks(const uint16_t* cells) const {
    Marks marks;
    for (size_t at = 0; at < BLOCK; at += LANES<int32_t>) {
      const Vector<int32_t> cell = widened(cells + at);
      const Vector<int32_t> both = bit(by_high_bits_, cell >> shift_) & bit(by_low_bits_, cell);
      marks.set(at, at_most(both, Vector<int32_t>{} - 1));
    }
    return marks;
  }

 private:
  static constexpr size_t WORDS = LANES<int32_t> == 8 ? 8 : 32;  // What one instruction looks up.

  // Returns the bit in the sign.
  static QLS_INLINE Vector<int32_t> bit(const int32_t* bitmap, Vector<int32_t> place) {
    return lookup<WORDS>(bitmap, LANES<int32_t> == 1 ? place >> 5 & 31 : place >> 5)
           << (place & 31);
  }

  int shift_;
  alignas(CACHE_LINE) int32_t by_high_bits_[WORDS] = {}, by_low_bits_[WORDS] = {};
};

// It holds one thread's scratch, and keeps its grid from sample to sample while that suits them.
template <class Key>
class Selector {
 public:
  // Returns the number of NaNs. The sample is shared among `threads`.
  size_t select(const Reader<Key>& reader, size_t length, std::span<const int64_t> ranks, Key* out,
                size_t threads) {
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
    for (size_t at = 0; at < ranks.size(); ++at)
      out[at] = pick(homes_[at], within(ranks[at], length));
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

  static constexpr size_t MOST_CELLS = 4096;  // Whose counts stay in the first-level cache.
  static constexpr uint16_t UNWANTED = 0xFFFF;

  static size_t within(int64_t rank, size_t length) {
    return std::max<int64_t>(0, std::min<int64_t>(rank, length - 1));
  }

  void plan(const Reader<Key>& reader, size_t length) {
    const size_t size = length < 4096 ? 64 : length < 65536 ? FEW : std::min(length / 512, BLOCK);
    keys_.resize(size);
    int32_t positions[BLOCK];
    for (size_t at = 0; at < size; ++at)  // One from each stratum, so that no period can alias.
      positions[at] =
          int32_t(at * length / size + (uint32_t(at * at * 2654435769u) * (length / size) >> 32));
    reader.gather(0, positions, size, keys_.data());
    sort_keys(keys_.data(), size);
    grid_ =
        Grid<Key>(Planner<Key>(keys_, std::clamp<size_t>(length / 2, 128, MOST_CELLS)).pieces());
    planned_for_ = length;
  }

  // Returns how many keys are to be gathered.
  size_t count(const Reader<Key>& reader, size_t length, std::span<const int64_t> ranks) {
    if (room_ < length + BLOCK) notes_.reset(new uint16_t[room_ = length + BLOCK]);
    const size_t share = (length / parts_.size() / BLOCK + 1) * BLOCK;
    in_parallel(parts_.size(), [&](size_t index) {
      Part& part = parts_[index];
      part.start = std::min(length, index * share),
      part.stop = std::min(length, part.start + share), part.nans = 0;
      part.counts.assign(grid_.cells(), 0);
      uint32_t* __restrict counts = part.counts.data();
      for (size_t start = part.start; start < part.stop; start += BLOCK) {
        const size_t size = std::min(BLOCK, part.stop - start);
        uint16_t* cells = &notes_[start];
        Prefetcher prefetcher = reader.from(start + AHEAD);
        part.nans += grid_.locate(reader, start, size, cells, prefetcher);
        for_each_cell<sizeof(Key)>(cells, size, prefetcher,
                                   [&](size_t, size_t cell) { ++counts[cell]; });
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
      for (size_t left = grid_.cells(); left > 1; left -= left / 2)
        cell += below_[cell + left / 2] <= rank ? left / 2 : 0;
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
    CellFilter filter(grid_.cells());
    for (const Wanted& wanted : wanted_) {
      filter.add(wanted.cell);
      uint32_t place = uint32_t(wanted.place);
      for (Part& part : parts_) place += std::exchange(part.counts[wanted.cell], place);
    }
    keys_.resize(total + LANES<Key>);
    if (total)
      in_parallel(parts_.size(), [&](size_t index) { gather_part(reader, filter, parts_[index]); });
  }

  void gather_part(const Reader<Key>& reader, const CellFilter& filter, Part& part) {
    int32_t found[2 * BLOCK];
    Key keys[BLOCK];
    size_t count = 0;
    for (size_t start = part.start; start < part.stop; start += BLOCK) {
      const size_t size = std::min(BLOCK, part.stop - start), before = count;
      Marks marks = filter.marks(&notes_[start]);
      marks.clear_from(size);
      const size_t listed = marks.list(found + before, int32_t(start));
      for (size_t at = before; at < before + listed; ++at) {
        found[count] = found[at];
        count += slots_[notes_[found[at]]] != UNWANTED;
        prefetch(reader.address(found[at]));
      }
      if (count < BLOCK / 2 && start + BLOCK < part.stop) continue;
      for (size_t first = 0; first < count; first += BLOCK) {
        const size_t some = std::min(BLOCK, count - first);
        reader.gather(0, found + first, some, keys);
        for (size_t at = 0; at < some; ++at)
          keys_[part.counts[notes_[found[first + at]]]++] = keys[at];
      }
      count = 0;
    }
  }

  Key pick(size_t cell, size_t rank) {
    if (slots_[cell] == UNWANTED) return grid_.lowest_in(cell);
    Wanted& wanted = wanted_[slots_[cell]];
    Key* keys = &keys_[wanted.place];
    const size_t size = below_[cell + 1] - below_[cell], index = rank - below_[cell];
    if (wanted.ranks <= 4) return nth_key(keys, size, index);
    if (!std::exchange(wanted.sorted, true)) sort_keys(keys, size);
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
