// Marks a few wanted cells among many, and hardly any others. It fits in registers.
#pragma once

#include "marks.hpp"

namespace qls {

#ifdef QLS_PREFILTERS_BYTES
// The cells are cut into 16 buckets. For each value of each four bits of a cell, a table has a bit
// for the buckets in which a wanted cell has that value.
class CellFilter {
 public:
  explicit CellFilter(size_t cells) : cells_(cells) {}

  void add(size_t cell) {
    const size_t bucket = 16 * cell / cells_;
    for (size_t field = 0; field < 3; ++field)
      for (size_t lane = (cell >> 4 * field) % 16; lane < sizeof(Bytes); lane += 16)
        tables_[field][bucket / 8][lane] |= std::int8_t(1 << bucket % 8);
  }

  // Takes BLOCK cells.
  QLS_INLINE Marks marks(const uint16_t* cells) const {
    Marks marks;
    for (size_t at = 0; at < BLOCK; at += sizeof(Bytes)) {
      const auto [high, low] = high_and_low_bytes(cells + at);
      const Bytes fields[] = {low, Bytes(Shorts(low) >> 4), high};
      Bytes some = ~Bytes{}, others = some;
      for (size_t field = 0; field < 3; ++field) {
        const auto found = lookup_bytes<16>(tables_[field], tables_[field] + 1, fields[field] & 15);
        some &= found.first, others &= found.second;
      }
      marks.set_bytes(at, opaque(~negative_lanes((some | others) == 0)));
    }
    return marks;
  }

 private:
  size_t cells_;
  Bytes tables_[3][2] = {};
};
#else
// One bitmap goes by a cell's high bits, and one by its low bits.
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
  static constexpr size_t WORDS = LANES<int32_t> == 8   ? 8
                                  : LANES<int32_t> == 4 ? 16
                                                        : 32;  // What one instruction looks up.

  // Returns the bit in the sign.
  static QLS_INLINE Vector<int32_t> bit(const int32_t* bitmap, Vector<int32_t> place) {
    return lookup<WORDS>(bitmap, place >> 5) << (place & 31);
  }

  int shift_;
  alignas(CACHE_LINE) int32_t by_high_bits_[WORDS] = {}, by_low_bits_[WORDS] = {};
};
#endif

}  // namespace qls
