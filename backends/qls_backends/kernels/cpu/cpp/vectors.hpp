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
#ifndef __AVX512F__
#define QLS_ONLY_AVX2
#endif
#endif

#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)  // Which would take minutes to compile.
#define QLS_INLINE_LAMBDA __attribute__((always_inline))
#else
#define QLS_INLINE_LAMBDA
#endif
#define QLS_INLINE QLS_INLINE_LAMBDA inline

namespace qls {

using std::int16_t, std::int32_t, std::int64_t, std::size_t, std::uint16_t, std::uint32_t,
    std::uint64_t;

// Values go through each step in blocks that stay in the first-level cache.
constexpr size_t BLOCK = 512;
constexpr size_t CACHE_LINE = 64;

template <class T>
struct VectorOf {
#if defined(__AVX512F__)
  typedef T type __attribute__((vector_size(64)));
#elif defined(__AVX2__)
  typedef T type __attribute__((vector_size(32)));
#else
  using type = T;
#endif
};

template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
using Unsigned = std::make_unsigned_t<T>;
template <class T>
constexpr size_t LANES = sizeof(Vector<T>) / sizeof(T);

template <class T>
QLS_INLINE Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
QLS_INLINE void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

QLS_INLINE Vector<int32_t> widened(const uint16_t* from) {
#if defined(__AVX512F__)
  return Vector<int32_t>(
      _mm512_cvtepu16_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))));
#elif defined(__AVX2__)
  return Vector<int32_t>(
      _mm256_cvtepu16_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
#else
  return *from;
#endif
}

// AVX2 looks up 32 bits at a time, so an index for 64 names both halves.
template <class T>
constexpr T as_index(size_t entry) {
#ifdef QLS_ONLY_AVX2
  if (sizeof(T) == 8) return T(2 * entry | (2 * entry + 1) << 4 * sizeof(T));
#endif
  return T(entry);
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
    return Vector<T>(sizeof(T) == 4 ? _mm512_permutexvar_epi32(at, entries)
                                    : _mm512_permutexvar_epi64(at, entries));
  } else if constexpr (SIZE == 2 * LANES<T>) {
    const auto at = __m512i(index), low = __m512i(load(table)),
               high = __m512i(load(table + LANES<T>));
    return Vector<T>(sizeof(T) == 4 ? _mm512_permutex2var_epi32(low, at, high)
                                    : _mm512_permutex2var_epi64(low, at, high));
#elif defined(__AVX2__)
  } else if constexpr (SIZE <= LANES<T>) {
    return Vector<T>(_mm256_permutevar8x32_epi32(__m256i(load(table)), __m256i(index)));
#endif
  } else {
    const Vector<T> low = lookup<SIZE / 2>(table, index),
                    high = lookup<SIZE / 2>(table + SIZE / 2, index);
#ifdef QLS_ONLY_AVX2
    const Vector<T> signs = index << (32 - std::countr_zero(SIZE * sizeof(T) / 4));
    return Vector<T>(_mm256_blendv_ps(__m256(low), __m256(high), __m256(signs)));
#else
    return (index & T(SIZE / 2)) != 0 ? high : low;
#endif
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

// Keeps the compiler from moving or vectorising what it is given.
template <class T>
QLS_INLINE T opaque(T value) {
#ifdef __GNUC__
  asm volatile("" : "+r"(value));
#endif
  return value;
}

// Sets a bit in the lanes where a >= b.
template <class T>
QLS_INLINE void set_where_at_least(Vector<T>& bits, T bit, Vector<T> a, Vector<T> b) {
#if defined(__AVX512BW__)
  if constexpr (sizeof(T) == 4) {  // The compiler would copy the register, and reorder the work.
    const __mmask16 mask = _mm512_cmpge_epi32_mask(__m512i(a), __m512i(b));
    asm volatile("vpord %2, %0, %0%{%1%}" : "+v"(bits) : "Yk"(mask), "v"(Vector<T>{} + bit));
  } else {
    bits = a >= b ? bits | bit : bits;
  }
#elif defined(__AVX2__)
  Vector<T> is_below = b > a;
#ifdef QLS_ONLY_AVX2
  asm("" : "+x"(is_below));  // The compiler would take a minimum, and blend.
#endif
  bits |= ~is_below & bit;
#else
  bits |= bit & -T(a >= b);
#endif
}

QLS_INLINE void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
  __builtin_prefetch(address);
#endif
}

// Asks for upcoming cache lines a few at a time, so that memory stays busy while we compute.
// The address is an integer because it may run past the array.
struct Prefetcher {
  size_t address = size_t(&CACHE_LINE), stride = 0;  // Asking for no valid page would be slow.

  // Asks for the next COUNT values of up to SIZE bytes. For less than a line, it asks if `at`
  // starts one.
  template <size_t COUNT, size_t SIZE>
  QLS_INLINE void advance(size_t at = 0) {
    constexpr size_t LINE = CACHE_LINE / SIZE;
    if (COUNT < LINE && at % LINE) return;
    for (size_t one = 0; one < COUNT; one += LINE, address += LINE * stride)
      prefetch(reinterpret_cast<const void*>(address));
  }
};

// Calls visit(position, cell) for each cell.
template <class Cell, class Visit>
QLS_INLINE void for_each_cell(const Cell* cells, size_t count, Visit visit) {
#pragma GCC unroll 8
  for (size_t at = 0; at < count; ++at) visit(at, size_t(cells[at]));
}

// The same, while asking for half as many upcoming values.
template <size_t VALUE_SIZE, class Visit>
QLS_INLINE void for_each_cell(const uint16_t* cells, size_t count, Prefetcher prefetcher,
                              Visit visit) {
  constexpr size_t STEP = 2 * CACHE_LINE / VALUE_SIZE;
  size_t at = 0;
  for (; at + STEP <= count; at += STEP) {
    prefetcher.advance<STEP / 2, VALUE_SIZE>();
#pragma GCC unroll 32
    for (size_t one = 0; one < STEP; ++one) visit(at + one, size_t(cells[at + one]));
  }
  for (; at < count; ++at) visit(at, size_t(cells[at]));
}

// Returns the high halves of the next LANES<int32_t> 64-bit values.
QLS_INLINE Vector<int32_t> high_halves(const char* from) {
#if defined(__AVX512F__)
  const Vector<int32_t> odd{1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31};
  return Vector<int32_t>(_mm512_permutex2var_epi32(_mm512_loadu_si512(from), __m512i(odd),
                                                   _mm512_loadu_si512(from + 64)));
#elif defined(__AVX2__)
  const float* words = reinterpret_cast<const float*>(from);
  return Vector<int32_t>(_mm256_shuffle_ps(_mm256_loadu2_m128(words + 8, words),
                                           _mm256_loadu2_m128(words + 12, words + 4), 0xDD));
#else
  int64_t bits;
  std::memcpy(&bits, from, sizeof bits);
  return int32_t(bits >> 32);
#endif
}

}  // namespace qls
