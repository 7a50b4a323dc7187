// Counts values by the prefixes of their keys, for sketches. kernels/prefixes.py does the same.
//
// A cell is a float64 key without its last `shift` bits. The shift is the smallest that leaves at
// most `size` cells occupied, so the result does not depend on the order of the values.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <functional>
#include <span>
#include <utility>
#include <vector>

#include "keys.hpp"

namespace qls {

struct CellCount {
  int64_t cell;
  int64_t count;
};

QLS_INLINE int64_t key_of(double value) {
  const int64_t bits = std::bit_cast<int64_t>(value);
  return bits < 0 ? bits ^ HIGHEST<int64_t> : bits;
}

QLS_INLINE uint64_t magnitude_of(int64_t cell) { return uint64_t(cell < 0 ? ~cell : cell); }

// Returns the value in a cell that is nearest to zero.
inline double value_of(int64_t cell, int shift) {
  return std::bit_cast<double>(magnitude_of(cell) << shift | (cell < 0 ? uint64_t{1} << 63 : 0));
}

// Adds up the neighbours that are one cell without so many more bits.
inline void drop_bits(std::vector<CellCount>& cells, int bits) {
  size_t kept = 0;
  for (const auto [cell, count] : cells) {
    if (kept && cells[kept - 1].cell == cell >> bits) cells[kept - 1].count += count;
    else cells[kept++] = {cell >> bits, count};
  }
  cells.resize(kept);
}

// Joins sorted cells until at most `size` are left. Returns how many bits that took.
inline int coarsen(std::vector<CellCount>& cells, size_t size) {
  if (cells.size() <= size) return 0;
  size_t joined_by[65] = {};  // How many neighbours become one when that many bits go.
  for (size_t at = 1; at < cells.size(); ++at)
    ++joined_by[std::bit_width(uint64_t(cells[at].cell ^ cells[at - 1].cell))];
  int bits = 0;
  for (size_t left = cells.size() - joined_by[0]; left > size;) left -= joined_by[++bits];
  drop_bits(cells, bits);
  return bits;
}

// One sketch's cells in NumPy's arrays. The unused places at the end have a count of zero.
template <class Value, class Count>
struct CellArrays {
  std::span<Value> values;
  std::span<Count> counts;

  size_t used() const {
    return std::ranges::partition_point(counts, [](int64_t count) { return count > 0; }) -
           counts.begin();
  }

  void write(const std::vector<CellCount>& cells, int shift) const {
    for (size_t at = 0; at < cells.size(); ++at) {
      values[at] = value_of(cells[at].cell, shift);
      counts[at] = cells[at].count;
    }
  }
};
using GivenCells = CellArrays<const double, const int64_t>;
using NewCells = CellArrays<double, int64_t>;

// `shift` is the larger of the two sketches'. Returns that of the result.
inline int merge_cells(GivenCells one, GivenCells other, int shift, NewCells out) {
  const size_t ones = one.used();
  const size_t others = other.used();
  std::vector<CellCount> cells(ones + others);
  size_t filled = 0;
  for (size_t i = 0, j = 0; i < ones || j < others; ++filled) {
    const int64_t a = i < ones ? key_of(one.values[i]) >> shift : HIGHEST<int64_t>;
    const int64_t b = j < others ? key_of(other.values[j]) >> shift : HIGHEST<int64_t>;
    const bool takes_one = i < ones && a <= b;
    const bool takes_other = j < others && b <= a;
    cells[filled] = {std::min(a, b),
                     (takes_one ? one.counts[i++] : 0) + (takes_other ? other.counts[j++] : 0)};
  }
  cells.resize(filled);
  drop_bits(cells, 0);
  shift += coarsen(cells, out.counts.size());
  out.write(cells, shift);
  return shift;
}

// The least and the greatest value, how often each occurs, and the number of NaNs.
struct Extremes {
  double low = INFINITY;
  double high = -INFINITY;
  int64_t lows = 0;
  int64_t highs = 0;
  int64_t nans = 0;

  // Takes note of a block, and removes its NaNs. Returns how many values are left.
  size_t note(double* values, size_t count) {
    int64_t at_low = 0;
    int64_t at_high = 0;
    int64_t inside = 0;
    for (size_t at = 0; at < count; ++at) {
      at_low += values[at] == low;
      at_high += values[at] == high;
      inside += (values[at] >= low) & (values[at] <= high);
    }
    if (size_t(inside) == count) {
      lows += at_low;
      highs += at_high;
      return count;
    }
    size_t kept = 0;
    for (size_t at = 0; at < count; ++at) {
      const double value = values[kept] = values[at];
      kept += value == value;
      lows = value < low ? 1 : lows + (value == low);
      highs = value > high ? 1 : highs + (value == high);
      low = value < low ? value : low;
      high = value > high ? value : high;
    }
    nans += count - kept;
    return kept;
  }
};

// Counters for a range of magnitudes of either sign, and for zero, which need no search. Nearly
// every block of a long sample lies wholly inside.
class DenseCounts {
 public:
  struct Placement {
    bool is_covered;    // Every value has a counter.
    bool has_extremes;  // Some value is NaN, or not strictly between the extremes so far.
  };

  bool is_open() const { return is_open_; }

  // Centres the range on the fullest of some cells. Low bits that none of them uses, as whole
  // numbers do not, get no counters.
  void open(const std::vector<CellCount>& cells, int shift) {
    uint64_t used_bits = uint64_t{1} << 52;
    CellCount fullest{};
    for (const CellCount cell : cells) {
      const uint64_t magnitude = magnitude_of(cell.cell) << shift;
      used_bits |= magnitude;
      if (magnitude && cell.count > fullest.count) fullest = cell;
    }
    shift_ = shift;
    grain_ = std::max(shift, std::countr_zero(used_bits));
    const uint64_t middle = magnitude_of(fullest.cell) >> (grain_ - shift);
    base_ = (middle - std::min(middle, SPAN / 2)) << grain_;
    counts_.resize(ZERO + 1);
    is_open_ = true;
  }

  // Empties the counters into add(cell, count).
  template <class Add>
  void close(Add add) {
    if (!std::exchange(is_open_, false)) return;
    for (uint64_t slot = 0; slot <= ZERO; ++slot) {
      if (!counts_[slot]) continue;
      const int64_t magnitude = slot == ZERO ? 0 : (base_ + (slot % SPAN << grain_)) >> shift_;
      add(slot & SPAN ? ~magnitude : magnitude, std::exchange(counts_[slot], 0));
    }
  }

  template <class Value>
  QLS_INLINE Placement place(const Value* values, double center, const Extremes& extremes) {
    const uint64_t base = base_;
    const int grain = grain_;
    const double low = extremes.low;
    const double high = extremes.high;
    const double offset = 0.0 - center;  // Adding it makes -0 into 0.
    uint64_t used_bits = 0;
    int64_t inside = -1;
    for (size_t at = 0; at < BLOCK; ++at) {
      const double value = double(values[at]);
      inside &= -int64_t((value > low) & (value < high));
      const uint64_t bits = std::bit_cast<uint64_t>(value + offset);
      const uint64_t is_zero = -uint64_t(bits == 0);
      const uint64_t distance = ((bits & uint64_t(HIGHEST<int64_t>)) - base) & ~is_zero;
      used_bits |= distance;
      slots_[at] = distance >> grain | (bits >> 63) * SPAN | (is_zero & ZERO);
    }
    const uint64_t allowed = ((SPAN - 1) << grain | ((uint64_t{1} << shift_) - 1)) << 1 >> 1;
    return {!(used_bits & ~allowed), !inside};
  }

  // Counts the block that was placed last.
  template <size_t VALUE_SIZE>
  QLS_INLINE void count(Prefetcher ahead) {
    uint32_t* counts = counts_.data();
    constexpr size_t STEP = CACHE_LINE / VALUE_SIZE;
    for (size_t at = 0; at < BLOCK; at += STEP) {
      ahead.advance<STEP, VALUE_SIZE>();
#pragma GCC unroll 16
      for (size_t one = 0; one < STEP; ++one) ++counts[slots_[at + one]];
    }
  }

 private:
  static constexpr uint64_t SPAN = 1 << 16;  // The counters of each sign.
  static constexpr uint64_t ZERO = 2 * SPAN;

  alignas(CACHE_LINE) uint64_t slots_[BLOCK];
  std::vector<uint32_t> counts_;
  uint64_t base_ = 0;  // The bits of the least magnitude.
  int grain_ = 0;      // How many low bits do not choose a counter.
  int shift_ = 0;
  bool is_open_ = false;
};

// A hash table of cells, which coarsens itself whenever it holds too many. It takes the blocks
// that the dense counters do not cover.
class PrefixCounter {
 public:
  void start(size_t size, double center) {
    take_cells();
    size_ = size;
    center_ = center;
    shift_ = 0;
    extremes = {};
    // So sparse that a cell is nearly always in its first slot, where the branch is predictable.
    const size_t slots = std::bit_ceil(std::max<size_t>(1 << 16, 4 * size));
    if (table_.size() != slots) table_.assign(slots, {NO_CELL, 0});
  }

  template <class Value>
  void add(const char* data, std::ptrdiff_t stride, size_t length) {
    size_t next_review = FIRST_REVIEW;
    for (size_t start = 0; start < length; start += BLOCK) {
      const char* from = data + std::ptrdiff_t(start) * stride;
      add_block<Value>(from, stride, std::min(BLOCK, length - start));
      if (occupied_.size() > size_) {
        rebuild();
        next_review = std::max(FIRST_REVIEW, start + 16 * BLOCK);
      } else if (start >= next_review) {
        const std::vector<CellCount> cells = rebuild();
        dense_.open(cells, shift_);
        next_review = start + std::min(3 * start, LONGEST_RUN);
      }
    }
    if (dense_.is_open()) rebuild();
  }

  // Writes the cells in order, and returns the shift.
  int finish(NewCells out) {
    out.write(take_cells(), shift_);
    return shift_;
  }

  Extremes extremes;

 private:
  static constexpr int64_t NO_CELL = HIGHEST<int64_t>;  // It is the key of a NaN.
  static constexpr int RUN_BITS = 4;  // Runs of neighbours stay together, to share cache lines.

  // The dense counters are opened after so many values, and emptied at least so often.
  static constexpr size_t FIRST_REVIEW = 1 << 16;
  static constexpr size_t LONGEST_RUN = 1 << 23;

  template <class Value>
  QLS_INLINE void add_block(const char* from, std::ptrdiff_t stride, size_t count) {
    const Prefetcher ahead{size_t(from) + AHEAD * size_t(stride), size_t(stride)};
    const bool is_contiguous = stride == sizeof(Value);
    alignas(CACHE_LINE) double values[BLOCK];
    if (!is_contiguous) load<Value>(from, stride, count, values);
    DenseCounts::Placement placed{false, true};
    if (dense_.is_open() && count == BLOCK)
      placed = is_contiguous ? dense_.place(reinterpret_cast<const Value*>(from), center_, extremes)
                             : dense_.place(values, center_, extremes);
    if (placed.has_extremes || !placed.is_covered) {
      if (is_contiguous) load<Value>(from, sizeof(Value), count, values);
      count = extremes.note(values, count);
    }
    if (placed.is_covered && count == BLOCK) dense_.count<sizeof(Value)>(ahead);
    else count_block<sizeof(Value)>(values, count, ahead);
  }

  template <class Value>
  QLS_INLINE static void load(const char* from, std::ptrdiff_t stride, size_t count,
                              double* __restrict values) {
    for (size_t at = 0; at < count; ++at) {
      Value value;
      std::memcpy(&value, from + std::ptrdiff_t(at) * stride, sizeof value);
      values[at] = double(value) + 0.0;  // Which makes -0 into 0.
    }
  }

  // Fibonacci hashing, in 32 bits so that it can be vectorised.
  QLS_INLINE static uint32_t slot_of(int64_t cell, int slot_bits) {
    const uint32_t low = uint32_t(cell);
    const uint32_t high = uint32_t(uint64_t(cell) >> 32);
    const uint32_t run = ((low >> RUN_BITS) + (high ^ high >> 15) * 0x85EBCA6Bu) * 0x9E3779B1u;
    return (run >> (32 - slot_bits)) ^ (low & ((1 << RUN_BITS) - 1));
  }

  template <size_t VALUE_SIZE>
  void count_block(const double* values, size_t count, Prefetcher ahead) {
    alignas(CACHE_LINE) int64_t cells[BLOCK];
    alignas(CACHE_LINE) uint32_t slots[BLOCK];
    const int shift = shift_;
    const int slot_bits = std::countr_zero(table_.size());
    const double center = center_;
    for (size_t at = 0; at < count; ++at) {
      const uint64_t bits = std::bit_cast<uint64_t>(values[at] - center);
      const int64_t sign = -int64_t(bits >> 63);
      cells[at] = int64_t((bits & uint64_t(HIGHEST<int64_t>)) >> shift) ^ sign;
      slots[at] = slot_of(cells[at], slot_bits);
    }
    CellCount* table = table_.data();
    const auto count_one = [&](size_t at) {
      CellCount& entry = table[slots[at]];
      if (entry.cell == cells[at]) [[likely]] ++entry.count;
      else insert(cells[at], slots[at], 1);
    };
    constexpr size_t STEP = CACHE_LINE / VALUE_SIZE;
    size_t at = 0;
    for (; at + STEP <= count; at += STEP) {
      ahead.advance<STEP, VALUE_SIZE>();
#pragma GCC unroll 16
      for (size_t one = 0; one < STEP; ++one) count_one(at + one);
    }
    for (; at < count; ++at) count_one(at);
  }

  [[gnu::noinline]] void insert(int64_t cell, uint32_t slot, int64_t count) {
    while (table_[slot].cell != cell && table_[slot].cell != NO_CELL)
      slot = (slot + (1 << RUN_BITS) + 1) & (table_.size() - 1);
    if (table_[slot].cell == NO_CELL) occupied_.push_back(slot);
    table_[slot] = {cell, table_[slot].count + count};
  }

  // Empties the table and the dense counters, and returns its cells in order.
  std::vector<CellCount> take_cells() {
    std::vector<CellCount> cells;
    dense_.close([&](int64_t cell, int64_t count) { cells.push_back({cell, count}); });
    for (const uint32_t slot : occupied_) cells.push_back(std::exchange(table_[slot], {NO_CELL, 0}));
    occupied_.clear();
    std::ranges::sort(cells, {}, &CellCount::cell);
    drop_bits(cells, 0);
    return cells;
  }

  // Coarsens the cells, and returns them. The fullest go in first, to get their first slots.
  std::vector<CellCount> rebuild() {
    std::vector<CellCount> cells = take_cells();
    shift_ += coarsen(cells, size_);
    std::ranges::sort(cells, std::greater{}, &CellCount::count);
    for (const auto [cell, count] : cells)
      insert(cell, slot_of(cell, std::countr_zero(table_.size())), count);
    return cells;
  }

  DenseCounts dense_;
  std::vector<CellCount> table_;
  std::vector<uint32_t> occupied_;
  size_t size_ = 0;
  double center_ = 0;
  int shift_ = 0;
};

}  // namespace qls
