// AVX-512. scalar.hpp says what each function does.
#pragma once

#include <immintrin.h>

#define QLS_VECTOR_BYTES 64
#include "types.hpp"

namespace qls {

QLS_INLINE Vector<int32_t> widened(const uint16_t* from) {
  return Vector<int32_t>(
      _mm512_cvtepu16_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))));
}

// The compiler's own choices are twice as slow.
template <class T>
QLS_INLINE void store_narrowed(uint16_t* to, Vector<T> values) {
  if constexpr (sizeof(T) == 4) _mm256_storeu_epi16(to, _mm512_cvtepi32_epi16(__m512i(values)));
  else _mm_storeu_epi16(to, _mm512_cvtepi64_epi16(__m512i(values)));
}

QLS_INLINE Vector<int32_t> high_halves(const char* from) {
  const Vector<int32_t> odd{1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31};
  return Vector<int32_t>(_mm512_permutex2var_epi32(_mm512_loadu_si512(from), __m512i(odd),
                                                   _mm512_loadu_si512(from + 64)));
}

template <class T>
constexpr T as_index(size_t entry) {
  return T(entry);
}

template <size_t SIZE, class T>
QLS_INLINE Vector<T> lookup(const T* table, Vector<T> index) {
  if constexpr (SIZE == 1) {
    return Vector<T>{} + table[0];
  } else if constexpr (sizeof(T) == 2 && SIZE <= LANES<T>) {
    return Shorts(_mm512_permutexvar_epi16(__m512i(index), __m512i(load(table))));
  } else if constexpr (sizeof(T) == 2 && SIZE == 2 * LANES<T>) {
    const auto low = __m512i(load(table)), high = __m512i(load(table + LANES<T>));
    return Shorts(_mm512_permutex2var_epi16(low, __m512i(index), high));
  } else if constexpr (SIZE <= LANES<T>) {
    const auto at = __m512i(index), entries = __m512i(load(table));
    return Vector<T>(sizeof(T) == 4 ? _mm512_permutexvar_epi32(at, entries)
                                    : _mm512_permutexvar_epi64(at, entries));
  } else if constexpr (SIZE == 2 * LANES<T>) {
    const auto at = __m512i(index), low = __m512i(load(table)),
               high = __m512i(load(table + LANES<T>));
    return Vector<T>(sizeof(T) == 4 ? _mm512_permutex2var_epi32(low, at, high)
                                    : _mm512_permutex2var_epi64(low, at, high));
  } else {
    const Vector<T> low = lookup<SIZE / 2>(table, index),
                    high = lookup<SIZE / 2>(table + SIZE / 2, index);
    return (index & T(SIZE / 2)) != 0 ? high : low;
  }
}

QLS_INLINE uint32_t at_most(Vector<int32_t> a, Vector<int32_t> b) {
  return _mm512_cmple_epi32_mask(__m512i(a), __m512i(b));
}

template <class T>
QLS_INLINE void set_where_at_least(Vector<T>& bits, T bit, Vector<T> a, Vector<T> b) {
#ifdef __AVX512VL__                // The tests' emulation lacks it.
  if constexpr (sizeof(T) == 4) {  // The compiler would copy the register, and reorder the work.
    const __mmask16 mask = _mm512_cmpge_epi32_mask(__m512i(a), __m512i(b));
    asm volatile("vpord %2, %0, %0%{%1%}" : "+v"(bits) : "Yk"(mask), "v"(Vector<T>{} + bit));
    return;
  } else if constexpr (sizeof(T) == 2) {
    const __mmask32 mask = _mm512_cmpge_epi16_mask(__m512i(a), __m512i(b));
    asm volatile("vpaddw %2, %0, %0%{%1%}" : "+v"(bits) : "Yk"(mask), "v"(Vector<T>{} + bit));
    return;
  }
#endif
  bits = a >= b ? bits | bit : bits;
}

}  // namespace qls
