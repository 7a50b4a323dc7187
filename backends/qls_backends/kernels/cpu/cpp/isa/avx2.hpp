// AVX2. scalar.hpp says what each function does, and byte_prefilter.hpp what it needs besides.
#pragma once

#include <immintrin.h>

#define QLS_VECTOR_BYTES 32
#define QLS_PREFILTERS_BYTES
#include "types.hpp"

namespace qls {

QLS_INLINE Vector<int32_t> widened(const uint16_t* from) {
  return Vector<int32_t>(
      _mm256_cvtepu16_epi32(_mm_loadu_si128(reinterpret_cast<const __m128i*>(from))));
}

template <class T>
QLS_INLINE void store_narrowed(uint16_t* to, Vector<T> values) {
  __m128i narrow = _mm_packus_epi32(_mm256_castsi256_si128(__m256i(values)),
                                    _mm256_extracti128_si256(__m256i(values), 1));
  if constexpr (sizeof(T) == 8) narrow = _mm_packus_epi32(narrow, narrow);
  std::memcpy(to, &narrow, 2 * LANES<T>);
}

QLS_INLINE Vector<int32_t> high_halves(const char* from) {
  const float* words = reinterpret_cast<const float*>(from);
  return Vector<int32_t>(_mm256_shuffle_ps(_mm256_loadu2_m128(words + 8, words),
                                           _mm256_loadu2_m128(words + 12, words + 4), 0xDD));
}

// It looks up 32 bits at a time, so an index for 64 names both halves.
template <class T>
constexpr T as_index(size_t entry) {
  return sizeof(T) == 8 ? T(2 * entry | (2 * entry + 1) << 4 * sizeof(T)) : T(entry);
}

template <size_t SIZE, class T>
QLS_INLINE Vector<T> lookup(const T* table, Vector<T> index) {
  if constexpr (SIZE == 1) {
    return Vector<T>{} + table[0];
  } else if constexpr (SIZE <= LANES<T> / 2) {  // Staying within halves is quicker.
    const __m256 entries = _mm256_broadcast_ps(reinterpret_cast<const __m128*>(table));
    return Vector<T>(_mm256_permutevar_ps(entries, __m256i(index)));
  } else if constexpr (SIZE <= LANES<T>) {
    return Vector<T>(_mm256_permutevar8x32_epi32(__m256i(load(table)), __m256i(index)));
  } else {
    const Vector<T> low = lookup<SIZE / 2>(table, index),
                    high = lookup<SIZE / 2>(table + SIZE / 2, index),
                    signs = index << (32 - std::countr_zero(SIZE * sizeof(T) / 4));
    return Vector<T>(_mm256_blendv_ps(__m256(low), __m256(high), __m256(signs)));
  }
}

QLS_INLINE uint32_t at_most(Vector<int32_t> a, Vector<int32_t> b) {
  return _mm256_movemask_ps(__m256(a > b)) ^ 0xFF;
}

template <class T>
QLS_INLINE void set_where_at_least(Vector<T>& bits, T bit, Vector<T> a, Vector<T> b) {
  Vector<T> is_below = b > a;
  asm("" : "+x"(is_below));  // The compiler would take a minimum, and blend.
  bits |= ~is_below & bit;
}

// The result has four of each vector in turn. `in_order` undoes that.
QLS_INLINE Shorts saturated(Vector<int32_t> first, Vector<int32_t> second) {
  return Shorts(_mm256_packs_epi32(__m256i(first), __m256i(second)));
}

QLS_INLINE Shorts clamped(Shorts values, int16_t low, int16_t high) {
  return Shorts(_mm256_min_epi16(_mm256_max_epi16(__m256i(values), _mm256_set1_epi16(low)),
                                 _mm256_set1_epi16(high)));
}

QLS_INLINE Shorts times_signs(Shorts values, Shorts signs) {
  return Shorts(_mm256_sign_epi16(__m256i(values), __m256i(signs)));
}

QLS_INLINE std::pair<Bytes, Bytes> high_and_low_bytes(Shorts first, Shorts second) {
  const __m256i lows_first = _mm256_broadcastsi128_si256(
      _mm_setr_epi8(0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15));
  const __m256i a = _mm256_shuffle_epi8(__m256i(first), lows_first),
                b = _mm256_shuffle_epi8(__m256i(second), lows_first);
  return {Bytes(_mm256_unpackhi_epi64(a, b)), Bytes(_mm256_unpacklo_epi64(a, b))};
}

QLS_INLINE std::pair<Bytes, Bytes> high_and_low_bytes(const uint16_t* from) {
  const auto* eights = reinterpret_cast<const __m128i*>(from);
  return high_and_low_bytes(Shorts(_mm256_loadu2_m128i(eights + 2, eights)),
                            Shorts(_mm256_loadu2_m128i(eights + 3, eights + 1)));
}

// A shuffle gives zero for a negative entry. So each part holds what it changes in the one before.
inline void prepare_for_lookup(Bytes* parts, size_t count) {
  while (--count) parts[count] ^= parts[count - 1];
}

template <size_t SIZE>
QLS_INLINE std::pair<Bytes, Bytes> lookup_bytes(const Bytes* one, const Bytes* other,
                                                Bytes entries) {
  Bytes first{}, second{};
  for (size_t part = 0; 16 * part < SIZE; ++part, entries -= 16) {
    if (part) asm("" : "+x"(first), "+x"(second), "+x"(entries));  // Else it runs out of registers.
    first ^= Bytes(_mm256_shuffle_epi8(__m256i(one[part]), __m256i(entries)));
    second ^= Bytes(_mm256_shuffle_epi8(__m256i(other[part]), __m256i(entries)));
  }
  return {first, second};
}

QLS_INLINE Bytes saturated_difference(Bytes a, Bytes b) {
  return Bytes(_mm256_subs_epi8(__m256i(a), __m256i(b)));
}

QLS_INLINE Bytes in_order(Bytes bytes) {
  return Bytes(
      _mm256_permutevar8x32_epi32(__m256i(bytes), _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7)));
}

QLS_INLINE uint32_t negative_lanes(Bytes bytes) { return _mm256_movemask_epi8(__m256i(bytes)); }

QLS_INLINE Vector<uint32_t> bit_at_low_byte(Vector<uint32_t> words) {
  return Vector<uint32_t>(_mm256_sllv_epi32(_mm256_set1_epi32(1), __m256i(words & 0xFF)));
}

}  // namespace qls
