// 16-bit numbers as two vectors of bytes, since the only wide lookup of AVX2 and NEON is of bytes.
#pragma once

#include "vectors.hpp"

namespace qls {

// The low byte is offset, since bytes compare only as signed.
struct BytePairs {
  Bytes high, low;

  static QLS_INLINE BytePairs of(Shorts first, Shorts second) {
    const auto [high, low] = high_and_low_bytes(first, second);
    return {high, low ^ -128};
  }

  // No high byte may be -128.
  QLS_INLINE Bytes operator<(const BytePairs& other) const {
    return high + (low < other.low) < other.high;
  }
};

// Up to 128 such numbers.
template <size_t CAPACITY>
class PairTable {
 public:
  PairTable() = default;

  template <class NumberAt>
  explicit PairTable(NumberAt number_at) {
    for (size_t entry = 0; entry < CAPACITY; ++entry) {
      const int number = number_at(entry);
      for (size_t lane = entry % 16; lane < sizeof(Bytes); lane += 16) {
        highs_[entry / 16][lane] = std::int8_t(number >> 8);
        lows_[entry / 16][lane] = std::int8_t(number ^ 0x80);
      }
    }
    prepare_for_lookup(highs_, CAPACITY / 16);
    prepare_for_lookup(lows_, CAPACITY / 16);
  }

  // Looks among the first SIZE entries.
  template <size_t SIZE>
  QLS_INLINE BytePairs at(Bytes entries) const {
    const auto [high, low] = lookup_bytes<SIZE>(highs_, lows_, entries);
    return {high, low};
  }

 private:
  Bytes highs_[CAPACITY / 16] = {}, lows_[CAPACITY / 16] = {};
};

}  // namespace qls
