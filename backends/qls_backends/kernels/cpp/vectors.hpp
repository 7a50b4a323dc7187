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

// Keeps the compiler from moving or vectorising what it is given.
template <class T>
QLS_INLINE T opaque(T value) {
#ifdef __GNUC__
  asm volatile("" : "+r"(value));
#endif
  return value;
}

// The same for a vector, which is then computed where the source says.
template <class V>
QLS_INLINE V in_order(V vector) {
#ifdef __AVX2__
  asm volatile("" : "+v"(vector));
#endif
  return vector;
}

// Asks for upcoming cache lines a few at a time, so that memory stays busy while we compute.
// The address is an integer because it may run past the array.
struct Prefetcher {
  size_t address = 0, stride = 0;

  // Asks for the next COUNT values of up to SIZE bytes. For less than a line, it asks if `at` starts one.
  template <size_t COUNT, size_t SIZE>
  QLS_INLINE void advance(size_t at = 0) {
#ifdef __GNUC__
    constexpr size_t LINE = CACHE_LINE / SIZE;
    if (COUNT < LINE && at % LINE) return;
    for (size_t one = 0; one < COUNT; one += LINE, address += LINE * stride) __builtin_prefetch(reinterpret_cast<const void*>(address));
#endif
  }
};

// A bit for each value of a block. Listing the few that are set afterwards keeps loops short.
class Marks {
 public:
  // Sets the bits of one vector of 32-bit values, once.
  QLS_INLINE void set(size_t at, uint32_t bits) {
    if constexpr (LANES<int32_t> == 1) words_[at / 64] |= uint64_t(bits) << at % 64;
    else std::memcpy(reinterpret_cast<char*>(words_) + at / 8, &bits, LANES<int32_t> / 8);
  }

  QLS_INLINE void invert() {
    for (uint64_t& word : words_) word = ~word;
  }

  // Lists `first` plus each marked position under `count`, and returns how many. It may write 4 more.
  // It calls `meanwhile` for every 64 bits.
  template <class Meanwhile>
  QLS_INLINE size_t list(size_t count, int32_t* positions, int32_t first, Meanwhile meanwhile) const {
    int32_t* end = positions;
    for (size_t start = 0; start < count; start += 64) {
      meanwhile();
      uint64_t bits = words_[start / 64];
      if (count - start < 64) bits &= (uint64_t{1} << (count - start)) - 1;
      // Four at a time, whether there are so many or not, since a branch for each would mispredict.
      int32_t* next = end;
      end += std::popcount(bits);
      do {
        for (size_t one = 0; one < 4; ++one, bits &= bits - 1) *next++ = opaque(first + int32_t(start) + std::countr_zero(bits));
      } while (bits);
    }
    return end - positions;
  }

  QLS_INLINE size_t list(size_t count, int32_t* positions) const { return list(count, positions, 0, [] {}); }

 private:
  uint64_t words_[BLOCK / 64] = {};
};

// Marks the negative values, which are padded to a multiple of 16.
QLS_INLINE Marks negative(const int32_t* values, size_t count) {
  Marks marks;
  for (size_t at = 0; at < count; at += LANES<int32_t>) marks.set(at, at_most(load(values + at), Vector<int32_t>{} - 1));
  return marks;
}

// Calls visit(position, cell) for each cell.
template <class Cell, class Visit>
QLS_INLINE void for_each_cell(const Cell* cells, size_t count, Visit visit) {
#pragma GCC unroll 8
  for (size_t at = 0; at < count; ++at) visit(at, size_t(cells[at]));
}

// Returns the high halves of the next LANES<int32_t> 64-bit values.
QLS_INLINE Vector<int32_t> high_halves(const char* from) {
#ifdef __AVX2__
  Vector<int32_t> first, second;
  std::memcpy(&first, from, sizeof first);
  std::memcpy(&second, from + sizeof first, sizeof second);
#endif
#if defined(__AVX512F__)
  const Vector<int32_t> odd{1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31};
  return Vector<int32_t>(_mm512_permutex2var_epi32(__m512i(first), __m512i(odd), __m512i(second)));
#elif defined(__AVX2__)
  const __m256 mixed = _mm256_shuffle_ps(__m256(first), __m256(second), 0xDD);
  return Vector<int32_t>(_mm256_permute4x64_epi64(__m256i(mixed), 0xD8));
#else
  int64_t bits;
  std::memcpy(&bits, from, sizeof bits);
  return int32_t(bits >> 32);
#endif
}

}  // namespace qls
