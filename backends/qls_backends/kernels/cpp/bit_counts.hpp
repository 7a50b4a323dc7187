// Counts how often each of 32 bits is set in a stream of words, a vector of words at a time.
//
// The counts are binary numbers with one vector for each digit, so one full adder, of two
// to five bitwise instructions, takes in a whole vector.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <cstring>

#include "vectors.hpp"

namespace qls {

class BitCounts {
 public:
  // Takes in BLOCK words, and calls `meanwhile` for every 64.
  template <class Vector, class Meanwhile>
  QLS_INLINE void add(const Vector* words, Meanwhile meanwhile) {
    constexpr std::size_t DEPTH = std::countr_zero(BLOCK * 4 / sizeof(Vector));
    Vector sums[DEPTH], carry;
    for (std::size_t digit = 0; digit < DEPTH; ++digit)
      std::memcpy(&sums[digit], sums_[digit], sizeof carry);
    reduce<DEPTH>(words, sums, carry, meanwhile);
    for (std::size_t digit = 0; digit < DEPTH; ++digit)
      std::memcpy(sums_[digit], &sums[digit], sizeof carry);
    // A carry waits until there is a second one for its digit.
    std::size_t digit = DEPTH;
    for (std::size_t pattern = blocks_++; pattern & 1; pattern >>= 1, ++digit) {
      Vector sum, waiting;
      std::memcpy(&sum, sums_[digit], sizeof sum);
      std::memcpy(&waiting, waiting_[digit], sizeof sum);
      full_adder(sum, waiting, carry);
      std::memcpy(sums_[digit], &sum, sizeof sum);
      std::memset(waiting_[digit], 0, sizeof sum);
    }
    std::memcpy(waiting_[digit], &carry, sizeof carry);
  }

  std::array<std::int64_t, 32> totals() const {
    std::array<std::int64_t, 32> totals{};
    for (std::size_t digit = 0; digit < DIGITS; ++digit)
      for (const auto* words : {sums_[digit], waiting_[digit]})
        for (std::size_t lane = 0; lane < LANES; ++lane)
          for (std::uint32_t left = words[lane]; left; left &= left - 1)
            totals[std::countr_zero(left)] += std::int64_t{1} << digit;
    return totals;
  }

 private:
  static constexpr std::size_t DIGITS = 32, LANES = 16;

  template <class Vector>
  static QLS_INLINE void full_adder(Vector& sum, const Vector& other, Vector& carry) {
#if defined(__AVX512F__)
    const __m512i a = __m512i(sum), b = __m512i(other), c = __m512i(carry);
    sum = Vector(_mm512_ternarylogic_epi32(a, b, c, 0x96));
    carry = Vector(_mm512_ternarylogic_epi32(a, b, c, 0xE8));
#else
    const Vector odd = other ^ carry;
    carry = (other & carry) | (odd & sum);
    sum ^= odd;
#endif
  }

  // Adds 2^DIGIT vectors to the lower digits.
  template <std::size_t DIGIT, class Vector, class Meanwhile>
  static QLS_INLINE void reduce(const Vector* words, Vector* sums, Vector& carry,
                                Meanwhile& meanwhile) {
    if constexpr (sizeof(Vector) << DIGIT == 64 * 4) meanwhile();
    if constexpr (DIGIT == 0) {
      carry = *words;
    } else {
      Vector first;
      reduce<DIGIT - 1>(words, sums, first, meanwhile);
      reduce<DIGIT - 1>(words + (1 << (DIGIT - 1)), sums, carry, meanwhile);
      full_adder(sums[DIGIT - 1], first, carry);
    }
  }

  alignas(CACHE_LINE) std::uint32_t sums_[DIGITS][LANES] = {}, waiting_[DIGITS][LANES] = {};
  std::size_t blocks_ = 0;
};

}  // namespace qls
