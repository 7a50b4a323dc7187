// Vectors of 32 16-bit numbers for AVX2, whose only wide lookup is of bytes.
#pragma once

#include "vectors.hpp"

namespace qls {

using Bytes = Vector<std::int8_t>;

// The low byte is offset, since bytes compare only as signed.
struct BytePairs {
  Bytes high, low;

  // The result has eight of each vector in turn.
  static QLS_INLINE BytePairs of(__m256i first, __m256i second) {
    const __m256i lows_first = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15));
    first = _mm256_shuffle_epi8(first, lows_first);
    second = _mm256_shuffle_epi8(second, lows_first);
    return {Bytes(_mm256_unpackhi_epi64(first, second)),
            Bytes(_mm256_unpacklo_epi64(first, second)) ^ -128};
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
  void set(size_t entry, int number) {
    BytePairs& part = parts_[entry / 16];
    for (const size_t lane : {entry % 16, entry % 16 + 16}) {
      part.high[lane] = std::int8_t(number >> 8);
      part.low[lane] = std::int8_t(number ^ 0x80);
    }
  }

  // Looks among the SIZE entries from FIRST on.
  template <size_t SIZE, size_t FIRST = 0>
  QLS_INLINE BytePairs at(Bytes entries) const {
    if constexpr (SIZE <= 16) {
      const BytePairs& part = parts_[FIRST / 16];
      return {Bytes(_mm256_shuffle_epi8(__m256i(part.high), __m256i(entries))),
              Bytes(_mm256_shuffle_epi8(__m256i(part.low), __m256i(entries)))};
    } else {
      const BytePairs a = at<SIZE / 2, FIRST>(entries), b = at<SIZE / 2, FIRST + SIZE / 2>(entries);
      const __m256i is_b = _mm256_slli_epi16(__m256i(entries), 8 - std::countr_zero(SIZE));
      return {Bytes(_mm256_blendv_epi8(__m256i(a.high), __m256i(b.high), is_b)),
              Bytes(_mm256_blendv_epi8(__m256i(a.low), __m256i(b.low), is_b))};
    }
  }

 private:
  BytePairs parts_[CAPACITY / 16] = {};
};

}  // namespace qls
