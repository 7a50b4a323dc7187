// Marks a few wanted cells among many, and hardly any others. It fits in registers.
#pragma once

#include "marks.hpp"

namespace qls {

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

}  // namespace qls
