// Lets the AVX-512 module run on a CPU that has only AVX2, for its answers and not its speed.
//
// Compile with `-mno-avx512f -Wno-psabi -include` this file.
#pragma once

#define __builtin_cpu_supports(feature) true

#define QLS_IS_avx512 1
#define QLS_JOINED(a, b) a##b
#define QLS_IS(module) QLS_JOINED(QLS_IS, module)
#if QLS_IS(QLS_MODULE)

#include <immintrin.h>

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>

#define __AVX512F__ 1
#define __AVX512BW__ 1

namespace emulated {

template <class T, int BYTES = 64>
using Lanes [[gnu::vector_size(BYTES)]] = T;
using Words = Lanes<std::uint32_t>;
using Signed = Lanes<std::int32_t>;
using Longs = Lanes<std::uint64_t>;
using Shorts = Lanes<std::int16_t>;
using UnsignedShorts = Lanes<std::uint16_t>;

template <class Truths>
std::uint32_t mask_of(Truths truths) {
  std::uint32_t mask = 0;
  for (unsigned lane = 0; lane < 64 / sizeof truths[0]; ++lane)
    mask |= std::uint32_t(truths[lane] & 1) << lane;
  return mask;
}

template <class Make>
__m512i each(Make make) {
  Words words;
  for (int lane = 0; lane < 16; ++lane) words[lane] = make(lane);
  return __m512i(words);
}

inline __m512i load(const void* from) {
  __m512i vector;
  return std::memcpy(&vector, from, sizeof vector), vector;
}

template <class Vector>
void store(void* to, Vector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

inline __m512i compress(__mmask16 mask, __m512i from) {
  Words words{};
  for (int lane = 0, next = 0; lane < 16; ++lane)
    if (mask >> lane & 1) words[next++] = Words(from)[lane];
  return __m512i(words);
}

inline __m512i shift_left(__mmask16 mask, __m512i words, __m512i counts) {
  return each([&](int lane) {
    const std::uint32_t count = Words(counts)[lane];
    return mask >> lane & 1 && count < 32 ? Words(words)[lane] << count : 0;
  });
}

inline __m512i shift_shorts_left(__m512i shorts, __m512i counts) {
  const auto places = UnsignedShorts(counts);
  return __m512i(places < 16 ? UnsignedShorts(shorts) << (places & 15) : 0);
}

// Takes `chosen` where the mask is set.
inline __m512i blend_shorts(__m512i others, __mmask32 mask, __m512i chosen) {
  auto shorts = Shorts(others);
  for (int lane = 0; lane < 32; ++lane)
    if (mask >> lane & 1) shorts[lane] = Shorts(chosen)[lane];
  return __m512i(shorts);
}

// Saturates to 16 bits, and takes four lanes from each in turn.
inline __m512i pack(__m512i first, __m512i second) {
  Shorts shorts;
  for (int lane = 0; lane < 32; ++lane) {
    const int value = Signed(lane & 4 ? second : first)[lane / 8 * 4 + lane % 4];
    shorts[lane] = std::int16_t(std::clamp(value, INT16_MIN, INT16_MAX));
  }
  return __m512i(shorts);
}

inline __m512i least_shorts(__m512i a, __m512i b) {
  return __m512i(Shorts(a) < Shorts(b) ? Shorts(a) : Shorts(b));
}

inline __m512i greatest_shorts(__m512i a, __m512i b) {
  return __m512i(Shorts(a) > Shorts(b) ? Shorts(a) : Shorts(b));
}

inline __m512i leading_zeros(__m512i words) {
  return each([&](int lane) { return std::countl_zero(Words(words)[lane]); });
}

inline __m512i logic(__m512i a, __m512i b, __m512i c, int table) {
  __m512i result{};
  for (int row = 0; row < 8; ++row)
    if (table >> row & 1) result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
  return result;
}

template <class View>
__m512i permute(__m512i low, __m512i at, __m512i high) {
  return __m512i(__builtin_shuffle(View(low), View(high), View(at)));
}

template <class To, class From, class Vector>
To convert(Vector vector) {
  return __builtin_convertvector(From(vector), To);
}

}  // namespace emulated

#undef _mm512_cmpgt_epi32_mask
#undef _mm512_cmple_epi16_mask
#undef _mm512_cmple_epi32_mask
#undef _mm512_setr_epi64
#undef _mm512_ternarylogic_epi32
#define _mm512_cmpgt_epi32_mask(a, b) emulated::mask_of(emulated::Signed(a) > emulated::Signed(b))
#define _mm512_cmple_epi32_mask(a, b) emulated::mask_of(emulated::Signed(a) <= emulated::Signed(b))
#define _mm512_test_epi32_mask(a, b) emulated::mask_of(emulated::Signed((a) & (b)) != 0)
#define _mm512_cvtepi32_epi16(a) \
  emulated::convert<emulated::Lanes<std::uint16_t, 32>, emulated::Words>(a)
#define _mm512_cvtepi64_epi16(a) \
  emulated::convert<emulated::Lanes<std::uint16_t, 16>, emulated::Longs>(a)
#define _mm512_cvtepu16_epi32(a) \
  emulated::convert<emulated::Words, emulated::Lanes<std::uint16_t, 32>>(a)
#define _mm512_load_si512 emulated::load
#define _mm512_loadu_si512 emulated::load
#define _mm512_storeu_si512 emulated::store
#define _mm256_storeu_epi16 emulated::store
#define _mm_storeu_epi16 emulated::store
#define _mm512_lzcnt_epi32 emulated::leading_zeros
#define _mm512_maskz_compress_epi32 emulated::compress
#define _mm512_maskz_sllv_epi32 emulated::shift_left
#define _mm512_permutex2var_epi32 emulated::permute<emulated::Words>
#define _mm512_permutex2var_epi64 emulated::permute<emulated::Longs>
#define _mm512_permutexvar_epi32(at, table) emulated::permute<emulated::Words>(table, at, table)
#define _mm512_permutexvar_epi64(at, table) emulated::permute<emulated::Longs>(table, at, table)
#define _mm512_set1_epi32(value) __m512i(emulated::Signed{} + (value))
#define _mm512_setr_epi64(...) \
  __m512i { __VA_ARGS__ }
#define _mm512_ternarylogic_epi32 emulated::logic

#define _mm512_cmple_epi16_mask(a, b) emulated::mask_of(emulated::Shorts(a) <= emulated::Shorts(b))
#define _mm512_test_epi16_mask(a, b) emulated::mask_of(emulated::Shorts((a) & (b)) != 0)
#define _mm512_movepi16_mask(a) emulated::mask_of(emulated::Shorts(a) < 0)
#define _mm512_mask_mov_epi16 emulated::blend_shorts
#define _mm512_mask_sub_epi16(others, mask, a, b) \
  emulated::blend_shorts(others, mask,            \
                         __m512i(emulated::UnsignedShorts(a) - emulated::UnsignedShorts(b)))
#define _mm512_maskz_max_epi16(mask, a, b) \
  emulated::blend_shorts(__m512i{}, mask, emulated::greatest_shorts(a, b))
#define _mm512_min_epi16 emulated::least_shorts
#define _mm512_packs_epi32 emulated::pack
#define _mm512_permutex2var_epi16 emulated::permute<emulated::Shorts>
#define _mm512_permutexvar_epi16(at, table) emulated::permute<emulated::Shorts>(table, at, table)
#define _mm512_set1_epi16(value) __m512i(emulated::Shorts{} + std::int16_t(value))
#define _mm512_sllv_epi16 emulated::shift_shorts_left

#endif
