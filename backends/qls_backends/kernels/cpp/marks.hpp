// One bit for each value of a block, and what is done with the values that are marked.
#pragma once

#include <array>
#include <bit>
#include <cstdint>
#include <type_traits>

#include "isa.hpp"

namespace qls {

using Marks = std::array<std::uint64_t, BLOCK / 64>;

// Copying a few too many costs less than a mispredicted branch, so outputs need this slack.
constexpr std::size_t SPILL = 8;

// Copies the marked values of a full block, and returns the new end of the output.
template <class T>
using Copy = T* (*)(const T* x, const Marks&, T* out);

// Clears the marks of the values that equal `tie`, and returns how many there were.
template <class T>
using Unmark = std::size_t (*)(const T* x, T tie, Marks&);

template <std::size_t AT_ONCE, class T>
QLS_INLINE T* copy_bit_by_bit(const T* x, const Marks& marks, T* out) {
  static_assert(AT_ONCE <= SPILL);
  for (std::uint64_t left : marks) {
    T* const end = out + std::popcount(left);
    do {
      for (std::size_t j = 0; j < AT_ONCE; ++j, left &= left - 1)
        *out++ = x[static_cast<unsigned>(std::countr_zero(left)) % 64];
    } while (left);
    out = end;
    x += 64;
  }
  return out;
}

template <class T, std::size_t AT_ONCE>
T* copy_baseline(const T* x, const Marks& marks, T* out) {
  return copy_bit_by_bit<AT_ONCE>(x, marks, out);
}

#ifdef QLS_X86

namespace avx2 {

template <class T, std::size_t AT_ONCE>
QLS_AVX2 T* copy(const T* x, const Marks& marks, T* out) {
  return copy_bit_by_bit<AT_ONCE>(x, marks, out);
}

// Compares eight values. For 64-bit ones the order is 0 1 4 5 2 3 6 7.
template <class T>
QLS_AVX2 inline __m256i equal(const T* x, T tie) {
  typedef T Vector __attribute__((vector_size(32), aligned(1), may_alias));
  const auto* values = reinterpret_cast<const Vector*>(x);
  if constexpr (sizeof(T) == 4) return (__m256i)(values[0] == tie);
  else return _mm256_packs_epi32((__m256i)(values[0] == tie), (__m256i)(values[1] == tie));
}

template <class T>
QLS_AVX2 std::size_t unmark(const T* x, T tie, Marks& marks) {
  const __m256i in_order = _mm256_setr_epi8(0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15,
                                            0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15);
  std::size_t count = 0;
  for (std::uint64_t& word : marks) {
    std::uint64_t tied = 0;
    for (int half = 0; half < 64; half += 32, x += 32) {
      __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32(equal(x, tie), equal(x + 8, tie)),
                                         _mm256_packs_epi32(equal(x + 16, tie), equal(x + 24, tie)));
      bytes = sizeof(T) == 4
                  ? _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7))
                  : _mm256_shuffle_epi8(_mm256_permute4x64_epi64(bytes, 0xd8), in_order);
      tied |= std::uint64_t{static_cast<std::uint32_t>(_mm256_movemask_epi8(bytes))} << half;
    }
    word &= ~tied;
    count += static_cast<std::size_t>(std::popcount(tied));
  }
  return count;
}

}  // namespace avx2

namespace avx512 {

// Compares sixteen values.
template <class T>
QLS_AVX512 inline __mmask16 equal(const T* x, T tie) {
  const __m512i a = _mm512_loadu_si512(x);
  if constexpr (std::is_same_v<T, float>) {
    return _mm512_cmp_ps_mask((__m512)a, _mm512_set1_ps(tie), _CMP_EQ_OQ);
  } else if constexpr (sizeof(T) == 4) {
    return _mm512_cmpeq_epi32_mask(a, _mm512_set1_epi32(static_cast<int>(tie)));
  } else if constexpr (std::is_same_v<T, double>) {
    const __m512d wide = _mm512_set1_pd(tie);
    return _mm512_kunpackb(_mm512_cmp_pd_mask(_mm512_loadu_pd(x + 8), wide, _CMP_EQ_OQ),
                           _mm512_cmp_pd_mask((__m512d)a, wide, _CMP_EQ_OQ));
  } else {
    const __m512i wide = _mm512_set1_epi64(static_cast<long long>(tie));
    return _mm512_kunpackb(_mm512_cmpeq_epi64_mask(_mm512_loadu_si512(x + 8), wide),
                           _mm512_cmpeq_epi64_mask(a, wide));
  }
}

template <class T>
QLS_AVX512 std::size_t unmark(const T* x, T tie, Marks& marks) {
  std::size_t count = 0;
  for (std::uint64_t& word : marks) {
    std::uint64_t tied = 0;
    for (int quarter = 0; quarter < 64; quarter += 16, x += 16)
      tied |= std::uint64_t{equal(x, tie)} << quarter;
    word &= ~tied;
    count += static_cast<std::size_t>(std::popcount(tied));
  }
  return count;
}

}  // namespace avx512

#endif

// AT_ONCE is about how many of 64 values are seldom exceeded.
template <class T, std::size_t AT_ONCE>
Copy<T> choose_copy([[maybe_unused]] Isa isa) {
#ifdef QLS_X86
  if (isa != Isa::baseline) return avx2::copy<T, AT_ONCE>;
#endif
  return copy_baseline<T, AT_ONCE>;
}

// Null where there is no sieve to need it.
template <class T>
Unmark<T> choose_unmark([[maybe_unused]] Isa isa) {
#ifdef QLS_X86
  if (isa == Isa::avx512) return avx512::unmark<T>;
  if (isa == Isa::avx2) return avx2::unmark<T>;
#endif
  return nullptr;
}

}  // namespace qls
