// Counts how often each of 32 bits is set in a stream of words, a vector of words at a time.
//
// The counts are binary numbers with one vector for each digit, so one full adder, of two
// to five bitwise instructions, takes in a whole vector.
#pragma once

#include <bit>
#include <utility>

#include "vectors.hpp"

namespace qls {

template <size_t VECTORS = BLOCK / LANES<uint32_t>>
class BitCounts {
 public:
  using Words = Vector<uint32_t>;

  // Takes in so many VECTORS from `words_at(0)` on, and calls `meanwhile` for every 64.
  template <class WordsAt, class Meanwhile>
  QLS_INLINE void add(WordsAt words_at, Meanwhile meanwhile) {
    Words carry;
    reduce<DEPTH>(words_at, 0, carry, meanwhile);
    // A carry waits until there is a second one for its digit.
    size_t digit = DEPTH;
    for (size_t pattern = blocks_++; pattern & 1; pattern >>= 1, ++digit)
      full_adder(sums_[digit], std::exchange(waiting_[digit], Words{}), carry);
    waiting_[digit] = carry;
  }

  // Each bit has its place among the totals.
  void add_to(int64_t* totals, const size_t* places) const {
    for (size_t digit = 0; digit < DIGITS; ++digit)
      for (const Words* vector : {sums_ + digit, waiting_ + digit}) {
        uint32_t words[LANES<uint32_t>];
        store(words, *vector);
        for (const uint32_t word : words)
          for (uint32_t left = word; left; left &= left - 1)
            totals[places[std::countr_zero(left)]] += int64_t{1} << digit;
      }
  }

 private:
  static constexpr size_t DIGITS = 32, DEPTH = std::countr_zero(VECTORS);

  static QLS_INLINE void full_adder(Words& sum, const Words& other, Words& carry) {
#if defined(__AVX512F__)
    const __m512i a = __m512i(sum), b = __m512i(other), c = __m512i(carry);
    sum = Words(_mm512_ternarylogic_epi32(a, b, c, 0x96));
    carry = Words(_mm512_ternarylogic_epi32(a, b, c, 0xE8));
#else
    const Words odd = other ^ carry;
    carry = (other & carry) | (odd & sum);
    sum ^= odd;
#endif
  }

  // Adds 2^DIGIT vectors to the lower digits.
  template <size_t DIGIT, class WordsAt, class Meanwhile>
  QLS_INLINE void reduce(WordsAt& words_at, size_t at, Words& carry, Meanwhile& meanwhile) {
    if constexpr (sizeof(Words) << DIGIT == 64 * 4) meanwhile();
    if constexpr (DIGIT == 0) {
      carry = words_at(at);
    } else {
      Words first;
      reduce<DIGIT - 1>(words_at, at, first, meanwhile);
      reduce<DIGIT - 1>(words_at, at + (1 << (DIGIT - 1)), carry, meanwhile);
      full_adder(sums_[DIGIT - 1], first, carry);
    }
  }

  Words sums_[DIGITS] = {}, waiting_[DIGITS] = {};
  size_t blocks_ = 0;
};

}  // namespace qls
