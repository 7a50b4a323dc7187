// Vectors of integers, as wide as the instruction set that this module is compiled for.
//
// Without AVX2 a vector is one integer, and the same code runs on it.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifdef __GNUC__
#define QLS_INLINE __attribute__((always_inline)) inline
#else
#define QLS_INLINE inline
#endif

namespace qls {

using std::int32_t, std::int64_t, std::size_t, std::uint16_t, std::uint32_t, std::uint64_t;

// Values go through each step in blocks that stay in the first-level cache.
constexpr size_t BLOCK = 512;
constexpr size_t CACHE_LINE = 64;

#if defined(__AVX512F__)
template <class T> struct VectorOf { typedef T type __attribute__((vector_size(64))); };
#elif defined(__AVX2__)
// AVX2 has too few operations on 64-bit lanes to beat scalar code.
template <class T> struct VectorOf { using type = T; };
template <> struct VectorOf<int32_t> { typedef int32_t type __attribute__((vector_size(32))); };
template <> struct VectorOf<uint32_t> { typedef uint32_t type __attribute__((vector_size(32))); };
#else
template <class T> struct VectorOf { using type = T; };
#endif

template <class T> using Vector = typename VectorOf<T>::type;
template <class T> using Unsigned = std::make_unsigned_t<T>;
template <class T> constexpr size_t LANES = sizeof(Vector<T>) / sizeof(T);

template <class T>
QLS_INLINE Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

// Returns table[index] in each lane, for a table of SIZE entries that is padded to a vector.
template <size_t SIZE, class T>
QLS_INLINE Vector<T> lookup(const T* table, Vector<T> index) {
  if constexpr (SIZE == 1) {
    return Vector<T>{} + table[0];
  } else if constexpr (LANES<T> == 1) {
    return table[index];
#if defined(__AVX512F__)
  } else if constexpr (SIZE <= LANES<T>) {
    const auto at = __m512i(index), entries = __m512i(load(table));
    return Vector<T>(sizeof(T) == 4 ? _mm512_permutexvar_epi32(at, entries) : _mm512_permutexvar_epi64(at, entries));
  } else if constexpr (SIZE == 2 * LANES<T>) {
    const auto at = __m512i(index), low = __m512i(load(table)), high = __m512i(load(table + LANES<T>));
    return Vector<T>(sizeof(T) == 4 ? _mm512_permutex2var_epi32(low, at, high) : _mm512_permutex2var_epi64(low, at, high));
#elif defined(__AVX2__)
  } else if constexpr (SIZE <= LANES<T>) {
    return Vector<T>(_mm256_permutevar8x32_epi32(__m256i(load(table)), __m256i(index)));
#endif
  } else {
    const Vector<T> low = lookup<SIZE / 2>(table, index), high = lookup<SIZE / 2>(table + SIZE / 2, index);
    return (index & T(SIZE / 2)) != 0 ? high : low;
  }
}

// Returns a bit for each lane in which a <= b.
QLS_INLINE uint32_t at_most(Vector<int32_t> a, Vector<int32_t> b) {
#if defined(__AVX512F__)
  return _mm512_cmple_epi32_mask(__m512i(a), __m512i(b));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(__m256(a > b)) ^ 0xFF;
#else
  return a <= b;
#endif
}

// Appends those of the next LANES<int32_t> values whose bit is set. It may write that many.
template <class T>
QLS_INLINE T* append_chosen(uint32_t bits, const T* from, T* to) {
#if defined(__AVX512F__)
  for (size_t at = 0; at < 16; at += LANES<T>, bits >>= LANES<T>) {
    const auto values = __m512i(load(from + at));
    _mm512_storeu_si512(to, sizeof(T) == 4 ? _mm512_maskz_compress_epi32(bits, values) : _mm512_maskz_compress_epi64(bits, values));
    to += std::popcount(bits & ((1u << LANES<T>) - 1));
  }
#else
  for (; bits; bits &= bits - 1) *to++ = from[std::countr_zero(bits)];
#endif
  return to;
}

// Asks for upcoming cache lines a few at a time, so that memory stays busy while we compute.
// The address is an integer because it may run past the array.
struct Prefetcher {
  size_t address = 0, step = 0;

  // Call it once for every 16 values.
  QLS_INLINE void advance() {
#ifdef __GNUC__
    __builtin_prefetch(reinterpret_cast<const void*>(address));
    __builtin_prefetch(reinterpret_cast<const void*>(address + step / 2));
    address += step;
#endif
  }
};

}  // namespace qls
