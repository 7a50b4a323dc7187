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

// Returns the value in a cell that is nearest to zero.
inline double value_of(int64_t cell, int shift) {
  const uint64_t magnitude = uint64_t(cell < 0 ? ~cell : cell) << shift;
  return std::bit_cast<double>(magnitude | (cell < 0 ? uint64_t{1} << 63 : 0));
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

// A hash table of cells, which coarsens itself whenever it holds too many.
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
    for (size_t start = 0; start < length; start += BLOCK) {
      const size_t count = std::min(BLOCK, length - start);
      const char* from = data + std::ptrdiff_t(start) * stride;
      alignas(CACHE_LINE) double values[BLOCK];
      if (stride == sizeof(Value)) load<Value>(from, sizeof(Value), count, values);
      else load<Value>(from, stride, count, values);
      const Prefetcher ahead{size_t(from) + AHEAD * size_t(stride), size_t(stride)};
      count_block<sizeof(Value)>(values, extremes.note(values, count), ahead);
      if (occupied_.size() > size_) rebuild();
    }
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

  // Empties the table, and returns its cells in order.
  std::vector<CellCount> take_cells() {
    std::vector<CellCount> cells;
    cells.reserve(occupied_.size());
    for (const uint32_t slot : occupied_) cells.push_back(std::exchange(table_[slot], {NO_CELL, 0}));
    occupied_.clear();
    std::ranges::sort(cells, {}, &CellCount::cell);
    return cells;
  }

  // The fullest cells go in first, so that they get their first slots.
  void rebuild() {
    std::vector<CellCount> cells = take_cells();
    shift_ += coarsen(cells, size_);
    std::ranges::sort(cells, std::greater{}, &CellCount::count);
    for (const auto [cell, count] : cells)
      insert(cell, slot_of(cell, std::countr_zero(table_.size())), count);
  }

  std::vector<CellCount> table_;
  std::vector<uint32_t> occupied_;
  size_t size_ = 0;
  double center_ = 0;
  int shift_ = 0;
};

}  // namespace qls
