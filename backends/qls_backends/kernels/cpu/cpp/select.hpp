// Order statistics of a sample that is short enough to note each value's cell.
//
// One pass counts by cell. A second, over the notes, gathers the few cells that hold a rank.
#pragma once

#include <memory>
#include <numeric>
#include <utility>
#include <vector>

#include "cell_filter.hpp"
#include "parallel.hpp"
#include "planner.hpp"
#include "sort.hpp"

namespace qls {

// It holds one thread's scratch, and keeps its grid from sample to sample while that suits them.
template <class Key>
class Selector {
 public:
  // It uses the memory for its notes on the values, if there is enough: a BLOCK more than them.
  void borrow(std::span<uint16_t> notes) {
    if (notes.size() > notes_.size()) notes_ = notes;
  }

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
    gather(reader, gathered, gathered > length / 8 + 1024);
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
    std::vector<uint32_t> firsts;  // Where its first went.
  };

  struct Wanted {
    size_t cell, place, size, ranks;  // The size leaves out the ties that were passed over.
    bool sorted = false;
    size_t lower = 0;  // How many keys lie below those ties.
  };

  static constexpr size_t MOST_CELLS = 4096;  // Whose counts stay in the first-level cache.
  static constexpr uint16_t UNWANTED = 0xFFFF;

  static size_t within(int64_t rank, size_t length) {
    return std::max<int64_t>(0, std::min<int64_t>(rank, length - 1));
  }

  void plan(const Reader<Key>& reader, size_t length) {
    const size_t size = length < 4096 ? 64 : length < 65536 ? FEW : std::min(length / 512, BLOCK);
    sample_.resize(size);
    int32_t positions[BLOCK];
    for (size_t at = 0; at < size; ++at)  // One from each stratum, so that no period can alias.
      positions[at] =
          int32_t(at * length / size + (uint32_t(at * at * 2654435769u) * (length / size) >> 32));
    reader.gather(0, positions, size, sample_.data());
    sort_keys(sample_.data(), size);
    grid_ =
        Grid<Key>(Planner<Key>(sample_, std::clamp<size_t>(length / 2, 128, MOST_CELLS)).pieces());
    planned_for_ = length;
  }

  // Returns how many keys are to be gathered.
  size_t count(const Reader<Key>& reader, size_t length, std::span<const int64_t> ranks) {
    if (notes_.size() < length + BLOCK) {
      own_notes_.reset(new uint16_t[length + BLOCK]);
      notes_ = {own_notes_.get(), length + BLOCK};
    }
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
        wanted_.push_back({cell, gathered, size, 0});
        gathered += size;
      }
      if (!one_key) ++wanted_[slots_[cell]].ranks;
      homes_.push_back(uint16_t(cell));
    }
    return gathered;
  }

  void gather(const Reader<Key>& reader, size_t total, bool is_dense) {
    CellFilter filter(grid_.cells());
    for (Part& part : parts_) part.firsts.clear();
    for (const Wanted& wanted : wanted_) {
      filter.add(wanted.cell);
      uint32_t place = uint32_t(wanted.place);
      for (Part& part : parts_) {
        part.firsts.push_back(place);
        place += std::exchange(part.counts[wanted.cell], place);
      }
    }
    if (key_room_ < total + LANES<Key>)
      keys_.reset(new Key[key_room_ = total + total / 4 + LANES<Key>]);
    if (is_dense) gather_untied(reader);
    else if (total)
      in_parallel(parts_.size(), [&](size_t index) {
        gather_part(reader, filter, BLOCK * total / below_.back(), parts_[index]);
      });
  }

  // Cells that hold much of the data mostly repeat one key, which the sample will have shown.
  void gather_untied(const Reader<Key>& reader) {
    ties_.assign(grid_.cells(), 0);
    alignas(CACHE_LINE) Key sampled[BLOCK] = {};
    alignas(CACHE_LINE) uint16_t cells[BLOCK];
    std::ranges::copy(sample_, sampled);
    grid_.locate(sampled, sample_.size(), cells);
    for (size_t at = 0; at < sample_.size(); ++at)
      if (!at || cells[at] != cells[at - 1] || sampled[at] == sampled[at - 1])
        ties_[cells[at]] = sampled[at];
    in_parallel(parts_.size(), [&](size_t index) { gather_untied_part(reader, parts_[index]); });
    for (size_t slot = 0; slot < wanted_.size(); ++slot) {
      Wanted& wanted = wanted_[slot];
      wanted.size = 0;
      for (const Part& part : parts_) {
        const size_t count = part.counts[wanted.cell] - part.firsts[slot];
        std::memmove(&keys_[wanted.place + wanted.size], &keys_[part.firsts[slot]],
                     count * sizeof(Key));
        wanted.size += count;
      }
      for (size_t at = 0; at < wanted.size; ++at)
        wanted.lower += keys_[wanted.place + at] < ties_[wanted.cell];
    }
  }

  void gather_untied_part(const Reader<Key>& reader, Part& part) {
    const uint16_t* slots = slots_.data();
    const Key* ties = ties_.data();
    for (size_t start = part.start; start < part.stop; start += BLOCK) {
      const size_t size = std::min(BLOCK, part.stop - start);
      alignas(CACHE_LINE) Key keys[BLOCK];
      reader.read(start, size, keys);
      for_each_cell(&notes_[start], size, [&](size_t at, size_t cell) {
        if (opaque((slots[cell] != UNWANTED) & (keys[at] != ties[cell])))
          keys_[part.counts[cell]++] = keys[at];
      });
    }
  }

  void gather_part(const Reader<Key>& reader, const CellFilter& filter, size_t expected,
                   Part& part) {
    int32_t found[2 * BLOCK];
    Key keys[BLOCK];
    size_t count = 0;
    for (size_t start = part.start; start < part.stop; start += BLOCK) {
      const size_t size = std::min(BLOCK, part.stop - start), before = count;
      Marks marks = filter.marks(&notes_[start]);
      marks.clear_from(size);
      const size_t listed = marks.list(found + before, int32_t(start), expected);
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
    const size_t size = wanted.size, tied = below_[cell + 1] - below_[cell] - size;
    size_t index = rank - below_[cell];
    if (tied && index >= wanted.lower) {
      if (index < wanted.lower + tied) return ties_[cell];
      index -= tied;
    }
    if (wanted.ranks <= 4) return nth_key(keys, size, index);
    if (!std::exchange(wanted.sorted, true)) sort_keys(keys, size);
    return keys[index];
  }

  Grid<Key> grid_;
  size_t planned_for_ = 0, expected_ = 0, wary_ = 0, key_room_ = 0;
  std::span<uint16_t> notes_;
  std::unique_ptr<uint16_t[]> own_notes_;
  std::vector<Part> parts_;
  std::vector<uint32_t> below_;
  std::vector<uint16_t> slots_, homes_;
  std::vector<Wanted> wanted_;
  std::vector<Key> sample_, ties_;
  std::unique_ptr<Key[]> keys_;
};

}  // namespace qls
