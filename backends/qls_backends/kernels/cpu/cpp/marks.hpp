// A bit for each value of a block. Listing the few that are set afterwards keeps loops short.
#pragma once

#include <algorithm>

#include "vectors.hpp"

namespace qls {

class Marks {
 public:
  static constexpr size_t SPILL = 16;  // How many positions too many a list may write.

  // Sets the bits of one vector of 32-bit values, once.
  QLS_INLINE void set(size_t at, uint32_t bits) {
    if constexpr (LANES<int32_t> < 8) words_[at / 64] |= uint64_t(bits) << at % 64;
    else std::memcpy(reinterpret_cast<char*>(words_) + at / 8, &bits, LANES<int32_t> / 8);
  }

  // The same for a vector of bytes.
  QLS_INLINE void set_bytes(size_t at, uint32_t bits) {
    std::memcpy(reinterpret_cast<char*>(words_) + at / 8, &bits,
                std::min<size_t>(sizeof(Bytes) / 8, 4));
  }

  QLS_INLINE void invert() {
    for (uint64_t& word : words_) word = ~word;
  }

  // Clears those that `others` has, and returns how many they were.
  QLS_INLINE size_t remove(const Marks& others) {
    size_t count = 0;
    for (size_t word = 0; word < BLOCK / 64; ++word) {
      count += std::popcount(words_[word] & others.words_[word]);
      words_[word] &= ~others.words_[word];
    }
    return count;
  }

  QLS_INLINE void clear_from(size_t count) {
    for (size_t at = count; at < BLOCK; at += 64 - at % 64)
      words_[at / 64] &= (uint64_t{1} << at % 64) - 1;
  }

  // Lists `first` plus each marked position, in any order, and returns how many. Some are written
  // whether they are there or not, since a branch for each would mispredict.
  QLS_INLINE size_t list(int32_t* positions, int32_t first,
                         [[maybe_unused]] size_t expected = 12) const {
    int32_t* end = positions;
#if defined(__AVX512F__)  // Each round takes one bit from each of 16 words.
    const Vector<int32_t> lasts =
        first + 31 + 32 * Vector<int32_t>{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    __m512i bits = _mm512_load_si512(words_);
    do {
      for (int round = 0; round < 2; ++round) {
        const __mmask16 some = _mm512_test_epi32_mask(bits, bits);
        const __m512i lowest = __m512i(Vector<uint32_t>(bits) & -Vector<uint32_t>(bits));
        const Vector<int32_t> found = lasts - Vector<int32_t>(_mm512_lzcnt_epi32(lowest));
        _mm512_storeu_si512(end, _mm512_maskz_compress_epi32(some, __m512i(found)));
        end += std::popcount(unsigned(some));
        bits ^= lowest;
      }
    } while (_mm512_test_epi32_mask(bits, bits));
#else
    for (uint64_t bits : words_) {
      int32_t* next = end;
      end += std::popcount(bits);
      const auto write_two = [&] {
        for (size_t one = 0; one < 2; ++one, bits &= bits - 1)
          *next++ = opaque(first + lowest_bit(bits));
      };
      write_two();
      if (expected > 8) write_two();
      if (expected > 18) write_two();
      while (bits) write_two();
      first += 64;
    }
#endif
    return end - positions;
  }

 private:
  // Zero may give anything. The standard function would test for it.
  static QLS_INLINE int32_t lowest_bit(uint64_t bits) {
#if defined(__AVX2__) && defined(__BMI__)
    return int32_t(_tzcnt_u64(bits));
#else
    return std::countr_zero(bits | uint64_t{1} << 63);
#endif
  }

  alignas(CACHE_LINE) uint64_t words_[BLOCK / 64] = {};
};

// Marks those of BLOCK keys that equal `key`.
template <class Key>
QLS_INLINE Marks equal_to(Key key, const Key* keys) {
  alignas(CACHE_LINE) int32_t differs[BLOCK];
  for (size_t at = 0; at < BLOCK; ++at) differs[at] = keys[at] != key;
  Marks marks;
  for (size_t at = 0; at < BLOCK; at += LANES<int32_t>)
    marks.set(at, at_most(load(differs + at), Vector<int32_t>{}));
  return marks;
}

}  // namespace qls
