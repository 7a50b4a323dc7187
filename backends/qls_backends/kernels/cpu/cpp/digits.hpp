// Numbers as a vector for each of their bytes, since the only wide lookup of AVX2 and NEON is of
// bytes.
#pragma once

#include "vectors.hpp"

namespace qls {

// The lowest byte comes first. All but the last are offset, since bytes compare only as signed.
template <class Number>
struct Digits {
  Bytes bytes[sizeof(Number)];

  // Sets the two bytes from `at` on.
  QLS_INLINE void set(size_t at, Shorts first, Shorts second) {
    const auto [high, low] = high_and_low_bytes(first, second);
    bytes[at] = low ^ -128;
    bytes[at + 1] = at + 2 < sizeof(Number) ? high ^ -128 : high;
  }
};

// Up to 128 such numbers.
template <class Number, size_t CAPACITY>
class DigitTable {
 public:
  DigitTable() = default;

  template <class NumberAt>
  explicit DigitTable(NumberAt number_at) {
    for (size_t at = 0; at < sizeof(Number); ++at) {
      for (size_t entry = 0; entry < CAPACITY; ++entry)
        for (size_t lane = entry % 16; lane < sizeof(Bytes); lane += 16)
          parts_[at][entry / 16][lane] =
              std::int8_t(number_at(entry) >> 8 * at ^ (at + 1 < sizeof(Number) ? 0x80 : 0));
      prepare_for_lookup(parts_[at], CAPACITY / 16);
    }
  }

  // Returns -1 where the entry, one of the first SIZE, is above the number.
  template <size_t SIZE, bool OR_EQUAL = false>
  QLS_INLINE Bytes exceed(Bytes entries, const Digits<Number>& numbers) const {
    Bytes found = Bytes{} - OR_EQUAL;  // A byte that is equal leaves it to those below.
    for (size_t at = 0; at < sizeof(Number); at += 2) {
      const auto [low, high] = lookup_bytes<SIZE>(parts_[at], parts_[at + 1], entries);
      found = at || OR_EQUAL ? saturated_difference(low, numbers.bytes[at]) > found
                             : low > numbers.bytes[0];
      found = saturated_difference(high, numbers.bytes[at + 1]) > found;
    }
    return found;
  }

 private:
  Bytes parts_[sizeof(Number)][CAPACITY / 16] = {};
};

}  // namespace qls
