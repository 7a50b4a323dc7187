// One thread's share of a pass over a long sample: count by cell, and keep what is in some.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "bins.hpp"
#include "prefilter_choice.hpp"

namespace qls {

template <class Key>
class Sweep {
 public:
  struct Tie {
    Key key;
    uint32_t count;
  };

  Sweep(const Reader<Key>& reader, const Grid<Key>& grid, const std::uint8_t* actions,
        Collection<Key>& collection, size_t bin_room = Bins<Key>::USUAL_ROOM)
      : reader_(reader),
        grid_(grid),
        prefilter_(make_prefilter(grid, actions)),
        counts_(grid.cells()),
        kept_cells_(kept_among({actions, grid.cells()})),
        bins_(grid.cells(), kept_cells_, bin_room, collection) {
    for (const size_t cell : kept_cells_) counts_[cell] = KEPT;
  }

  // `following` is where the next call will start. All calls together take under 2^31 values.
  void take(size_t start, size_t stop, size_t following) {
    int32_t positions[2 * BLOCK];
    size_t listed = 0;
    const size_t origin = start;
    for (; start < stop; start += BLOCK) {
      const size_t count = std::min(BLOCK, stop - start);
      const Prefetcher prefetcher =
          reader_.from(start + AHEAD < stop ? start + AHEAD : following + start + AHEAD - stop);
      if (!prefilter_ || count < BLOCK || rest_) {
        rest_ -= rest_ > 0;
        tally_block(start, count, prefetcher);
        continue;
      }
      Marks marks = prefilter_->filter(reader_, start, nans_, prefetcher);
      if (pile_.count) count_pile(start, marks);
      const size_t passed = marks.list(positions + listed, int32_t(start - origin), lately_ / 64);
      lately_ += passed - lately_ / 64;
      if (passed > BLOCK / 8 && !pile_.count && !(doubts_++ % 16))
        find_pile(origin, positions + listed, passed);
      else if (passed > BLOCK / 4) rest_ = 31;  // It is not paying its way.
      if ((listed += passed) >= BLOCK / 4)
        tally_listed(origin, positions, std::exchange(listed, 0));
    }
    tally_listed(origin, positions, listed);
  }

  // Returns the number of NaNs, which are also counted as the highest key.
  size_t finish(int64_t* cells, std::vector<Tie>& ties) {
    for (size_t cell = 0; cell < counts_.size(); ++cell) cells[cell] += counts_[cell] & ~KEPT;
    if (prefilter_) prefilter_->add_counts_to(cells);
    if (pile_.count > 1) {
      cells[pile_cell_] += --pile_.count;
      if (counts_[pile_cell_] & KEPT) ties.push_back(pile_);
    }
    for (const size_t cell : kept_cells_) {
      const Tie tie{bins_.first(cell), (counts_[cell] & ~KEPT) - bins_.taken(cell)};
      if (tie.count > 1) ties.push_back(tie);
      bins_.put_if(tie.count == 1, cell, tie.key);
      bins_.empty(cell);
    }
    bins_.send();
    return nans_;
  }

 private:
  static constexpr uint32_t KEPT = 1u << 31;  // In a count, so that one load gives both.

  static std::vector<size_t> kept_among(std::span<const std::uint8_t> actions) {
    std::vector<size_t> cells;
    for (size_t cell = 0; cell < actions.size(); ++cell)
      if (actions[cell] == KEEP) cells.push_back(cell);
    return cells;
  }

  // As in sorted data, whose increments would each wait for the one before.
  template <class T>
  static bool are_all(T value, const T* items, size_t count) {
    if (items[count - 1] != value) return false;
    T differences = 0;
    for (size_t at = 0; at < count; ++at) differences |= items[at] ^ value;
    return !differences;
  }

  // Zeros or a cap may be most of what passes. One such key is then counted a vector at a time.
  void find_pile(size_t origin, const int32_t* positions, size_t count) {
    reader_.gather(origin, positions, count, passed_);
    if (3 * size_t(std::count(passed_, passed_ + count, passed_[0])) < count) return;
    alignas(CACHE_LINE) uint16_t cells[64];
    grid_.locate(passed_, 1, cells);
    pile_ = {passed_[0], 1};
    pile_cell_ = cells[0];
  }

  void count_pile(size_t start, Marks& marks) {
    reader_.read(start, BLOCK, passed_);
    pile_.count += uint32_t(marks.remove(equal_to(pile_.key, passed_)));
  }

  void tally_block(size_t start, size_t count, Prefetcher prefetcher) {
    alignas(CACHE_LINE) uint16_t cells[BLOCK];
    nans_ += grid_.locate(reader_, start, count, cells, prefetcher);
    if (dense_) {
      --dense_;
      reader_.read(start, count, passed_);
      return tally_passed(cells, count, prefetcher);
    }
    int32_t positions[BLOCK];
    const size_t found = count_cells(cells, count, positions, prefetcher);
    if (!found) return;
    if (found > BLOCK / 6) dense_ = 31;
    reader_.gather(start, positions, found, passed_);
    for (size_t at = 0; at < found; ++at) --counts_[cells[at] = cells[positions[at]]];
    tally_passed(cells, found, {});
  }

  void tally_listed(size_t origin, const int32_t* listed, size_t total) {
    for (size_t start = 0; start < total; start += BLOCK) {
      const size_t count = std::min(BLOCK, total - start);
      alignas(CACHE_LINE) uint16_t cells[BLOCK];
      reader_.gather(origin, listed + start, count, passed_);
      grid_.locate(passed_, count, cells);
      tally_passed(cells, count, {});
    }
  }

  // Lists the positions of those that are to be kept, and returns how many.
  QLS_INLINE size_t count_cells(const uint16_t* cells, size_t count, int32_t* positions,
                                Prefetcher prefetcher) {
    uint32_t* __restrict counts = counts_.data();
    if (are_all(cells[0], cells, count) && !(counts[cells[0]] & KEPT)) {
      counts[cells[0]] += uint32_t(count);
      return 0;
    }
    if (kept_cells_.empty()) {
      for_each_cell<sizeof(Key)>(cells, count, prefetcher,
                                 [&](size_t, size_t cell) { ++counts[cell]; });
      return 0;
    }
    size_t found = 0;
    for_each_cell<sizeof(Key)>(cells, count, prefetcher, [&](size_t at, size_t cell) {
      if (++counts[cell] & KEPT) [[unlikely]]
        positions[found++] = int32_t(at);
    });
    return found;
  }

  // Counts the keys that have passed, and keeps what it should of them.
  void tally_passed(const uint16_t* cells, size_t count, Prefetcher prefetcher) {
    uint32_t* __restrict counts = counts_.data();
    if (are_all(cells[0], cells, count) && are_all(bins_.first(cells[0]), passed_, count)) {
      counts[cells[0]] += uint32_t(count);
      return;
    }
    size_t kept = 0;
    const auto is_new = [&](Key key, size_t cell, uint32_t seen) {
      return (key != bins_.first(cell)) & bool(seen & KEPT);
    };
    const auto keep_if_new = [&](Key key, size_t cell, uint32_t seen) QLS_INLINE_LAMBDA {
      if (seen == KEPT + 1) [[unlikely]]
        bins_.first(cell) = key;
      const bool is_kept = is_new(key, cell, seen);
      kept += is_kept;
      bins_.put_if(is_kept, cell, key);
    };
    // A branch is the faster only if it is hardly ever taken.
    if (mostly_ties_)
      for_each_cell<sizeof(Key)>(cells, count, prefetcher, [&](size_t at, size_t cell) {
        if (opaque(is_new(passed_[at], cell, ++counts[cell]))) [[unlikely]]
          keep_if_new(passed_[at], cell, counts[cell]);
      });
    else
      for (size_t at = 0; at < count; ++at)
        keep_if_new(passed_[at], cells[at], ++counts[cells[at]]);
    mostly_ties_ = 16 * kept < count;
  }

  Reader<Key> reader_;
  const Grid<Key>& grid_;
  std::unique_ptr<Prefilter<Key>> prefilter_;
  std::vector<uint32_t> counts_;
  std::vector<size_t> kept_cells_;
  Bins<Key> bins_;
  alignas(CACHE_LINE) Key passed_[BLOCK] = {};
  bool mostly_ties_ = false;
  Tie pile_{};  // Its count is one too high.
  size_t pile_cell_ = 0, doubts_ = 0, nans_ = 0;
  size_t lately_ = 0;            // About how many passed in the last 64 blocks.
  size_t rest_ = 0, dense_ = 0;  // Blocks to take without the prefilter, and with all their keys.
};

}  // namespace qls
