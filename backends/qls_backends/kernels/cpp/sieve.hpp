// Counts the values between the open cells without one histogram increment for each.
//
// The cells fall into runs, alternately closed and open. Byte shuffles label 32 or 64 values
// at once: with the number of their closed run, or with the high bit if they are to be passed
// on. A cell's high bits name its group, in which one run may open and one may close.
#pragma once

#include <optional>
#include <vector>

#include "bit_counts.hpp"
#include "grid.hpp"
#include "marks.hpp"

namespace qls {

constexpr std::size_t MAX_CLOSED_RUNS = 32;
constexpr std::size_t MAX_GROUPS = 128;
// What a boundary adds to a label, modulo 256.
constexpr char OPENING = static_cast<char>(128), CLOSING = static_cast<char>(129);

struct Sieve {
  enum Table { LABEL, OPENS_AFTER, CLOSES_AFTER };

  std::size_t groups;
  int shift;                                 // From a cell to its group.
  std::vector<std::uint32_t> closed_starts;  // The first cell of each closed run.
  // For each group: the label of its first cell, and the last offset before each boundary.
  // Offsets are less 128, since AVX2 compares only signed bytes. A shuffle looks up 16
  // entries, so each slice of 16 is XORed with the slice before.
  std::int8_t tables[3][MAX_GROUPS];
};

inline std::optional<Sieve> build_sieve(const bool* open, std::size_t cells, std::size_t groups) {
  constexpr std::int8_t NEVER = 127;
  Sieve sieve{groups, 0, {0}, {}};
  while ((groups << sieve.shift) < cells) ++sieve.shift;
  if (sieve.shift > 8 || (groups << sieve.shift) != cells) return std::nullopt;
  std::int8_t label = 0;
  for (std::size_t group = 0, cell = 0; group < groups; ++group) {
    sieve.tables[Sieve::OPENS_AFTER][group] = sieve.tables[Sieve::CLOSES_AFTER][group] = NEVER;
    for (int offset = 0; offset < 1 << sieve.shift; ++offset, ++cell) {
      const bool passed_on = open[cell] || cell == cells - 1;  // NaNs are counted exactly.
      if (passed_on != (label < 0)) {
        std::int8_t& after = sieve.tables[passed_on ? Sieve::OPENS_AFTER : Sieve::CLOSES_AFTER][group];
        if (!passed_on) sieve.closed_starts.push_back(static_cast<std::uint32_t>(cell));
        if (after != NEVER || sieve.closed_starts.size() > MAX_CLOSED_RUNS) return std::nullopt;
        if (offset > 0) after = static_cast<std::int8_t>(offset - 1 - 128);
        label = static_cast<std::int8_t>(label + (passed_on ? OPENING : CLOSING));
      }
      if (offset == 0) sieve.tables[Sieve::LABEL][group] = label;
    }
  }
  for (auto& table : sieve.tables)
    for (std::size_t group = groups - 1; group >= 16; --group) table[group] ^= table[group - 16];
  return sieve;
}

// Nothing, when the open cells are too many or too close together.
inline std::optional<Sieve> build_sieve(const bool* open, std::size_t cells) {
  if (auto sieve = build_sieve(open, cells, MAX_GROUPS / 2)) return sieve;
  return build_sieve(open, cells, MAX_GROUPS);
}

// Counts one block's values in each closed run, and marks the others.
using Sift = Marks (*)(const std::uint16_t* cells, const Sieve&, BitCounts&, Prefetcher);

#ifdef QLS_X86

QLS_AVX2 inline __m128i load_16(const std::int8_t* bytes) {
  return _mm_loadu_si128(reinterpret_cast<const __m128i*>(bytes));
}

// In both variants a negative index makes a shuffle give zero, as a long shift does.
namespace avx2 {

template <class T, std::size_t GROUPS>
QLS_AVX2 Marks sift(const std::uint16_t* cells, const Sieve& sieve, BitCounts& counts,
                    Prefetcher ahead) {
  alignas(32) std::int8_t labels[BLOCK];
  std::array<std::uint32_t, BLOCK / 32> marks;
  const __m128i shift = _mm_cvtsi32_si128(sieve.shift);
  const __m256i low = _mm256_set1_epi16(static_cast<short>((1 << sieve.shift) - 1));
  for (std::size_t i = 0; i < BLOCK; i += 32) {
    ahead.fetch(half_the_lines<T>(32));
    const __m256i a = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(cells + i));
    const __m256i b = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(cells + i + 16));
    __m256i group = _mm256_packus_epi16(_mm256_srl_epi16(a, shift), _mm256_srl_epi16(b, shift));
    const __m256i offset = _mm256_packus_epi16(a & low, b & low) ^ _mm256_set1_epi8(-128);
    __m256i found[3] = {};
    for (std::size_t slice = 0; slice < GROUPS; slice += 16) {
      for (int t = 0; t < 3; ++t)
        found[t] ^= _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_16(sieve.tables[t] + slice)), group);
      group = _mm256_sub_epi8(group, _mm256_set1_epi8(16));
    }
    const __m256i opened = _mm256_cmpgt_epi8(offset, found[Sieve::OPENS_AFTER]);
    const __m256i closed = _mm256_cmpgt_epi8(offset, found[Sieve::CLOSES_AFTER]);
    __m256i label = _mm256_add_epi8(found[Sieve::LABEL], opened & _mm256_set1_epi8(OPENING));
    label = _mm256_add_epi8(label, closed & _mm256_set1_epi8(CLOSING));
    label = _mm256_permute4x64_epi64(label, 0xd8);  // Packing interleaved the two halves.
    marks[i / 32] = static_cast<std::uint32_t>(_mm256_movemask_epi8(label));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(labels + i), label);
  }
  __m256i bits[BLOCK / 8];
#pragma GCC unroll 64
  for (std::size_t i = 0; i < BLOCK / 8; ++i) {
    const __m128i eight = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(labels + 8 * i));
    bits[i] = _mm256_sllv_epi32(_mm256_set1_epi32(1), _mm256_cvtepu8_epi32(eight));
  }
  counts.add(bits);
  return std::bit_cast<Marks>(marks);
}

}  // namespace avx2

namespace avx512 {

template <class T, std::size_t GROUPS>
QLS_AVX512 Marks sift(const std::uint16_t* cells, const Sieve& sieve, BitCounts& counts,
                      Prefetcher ahead) {
  alignas(64) std::int8_t labels[BLOCK];
  Marks marks;
  const __m512i shift = _mm512_set1_epi16(static_cast<short>(sieve.shift));
  const __m512i low = _mm512_set1_epi16(static_cast<short>((1 << sieve.shift) - 1));
  for (std::size_t i = 0; i < BLOCK; i += 64) {
    ahead.fetch(half_the_lines<T>(64));
    const __m512i a = _mm512_loadu_si512(cells + i), b = _mm512_loadu_si512(cells + i + 32);
    __m512i group = _mm512_packus_epi16(_mm512_srlv_epi16(a, shift), _mm512_srlv_epi16(b, shift));
    const __m512i offset = _mm512_packus_epi16(a & low, b & low) ^ _mm512_set1_epi8(-128);
    __m512i found[3] = {};
    for (std::size_t slice = 0; slice < GROUPS; slice += 16) {
      for (int t = 0; t < 3; ++t)
        found[t] ^= _mm512_shuffle_epi8(_mm512_broadcast_i32x4(load_16(sieve.tables[t] + slice)), group);
      group = _mm512_sub_epi8(group, _mm512_set1_epi8(16));
    }
    const __mmask64 opened = _mm512_cmpgt_epi8_mask(offset, found[Sieve::OPENS_AFTER]);
    const __mmask64 closed = _mm512_cmpgt_epi8_mask(offset, found[Sieve::CLOSES_AFTER]);
    __m512i label = found[Sieve::LABEL];
    label = _mm512_mask_add_epi8(label, opened, label, _mm512_set1_epi8(OPENING));
    label = _mm512_mask_add_epi8(label, closed, label, _mm512_set1_epi8(CLOSING));
    label = in_order(label);
    marks[i / 64] = _mm512_movepi8_mask(label);
    _mm512_storeu_si512(labels + i, label);
  }
  __m512i bits[BLOCK / 16];
#pragma GCC unroll 32
  for (std::size_t i = 0; i < BLOCK / 16; ++i)
    bits[i] = _mm512_sllv_epi32(_mm512_set1_epi32(1), _mm512_cvtepu8_epi32(load_16(labels + 16 * i)));
  counts.add(bits);
  return marks;
}

}  // namespace avx512

#endif

// Null where there are no byte shuffles to make a sieve pay.
template <class T>
Sift choose_sift([[maybe_unused]] Isa isa, [[maybe_unused]] const Sieve& sieve) {
#ifdef QLS_X86
  const bool most = sieve.groups == MAX_GROUPS;
  if (isa == Isa::avx512) return most ? avx512::sift<T, MAX_GROUPS> : avx512::sift<T, MAX_GROUPS / 2>;
  if (isa == Isa::avx2) return most ? avx2::sift<T, MAX_GROUPS> : avx2::sift<T, MAX_GROUPS / 2>;
#endif
  return nullptr;
}

}  // namespace qls
