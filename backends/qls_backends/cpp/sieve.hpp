// Counts the values between the open cells without one histogram increment for each.
//
// The cells fall into runs, alternately closed and open. Byte shuffles look up the run of
// 32 or 64 values at once, one increment counts two of them, and only the few in open runs
// are passed on. A cell's high bits name its group, which may hold two run boundaries.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "count.hpp"

namespace qls {

constexpr std::size_t MAX_RUNS = 64;
constexpr std::size_t MAX_GROUPS = 128;

struct Sieve {
  enum Table { RUN, FIRST_END, SECOND_END };

  std::size_t groups;
  int shift;                              // From a cell to its group.
  std::vector<std::uint32_t> run_starts;  // Odd runs are open.
  // For each group: the run of its first cell, and the last offset before each boundary.
  // Offsets are less 128, since AVX2 compares only signed bytes.
  std::int8_t tables[3][MAX_GROUPS];
  // The same, each slice of 16 XORed with the slice before, for 16-byte shuffles.
  std::int8_t slices[3][MAX_GROUPS];
};

inline std::optional<Sieve> build_sieve(const bool* open, std::size_t cells, std::size_t groups) {
  Sieve sieve{groups, 0, {0}, {}, {}};
  while ((groups << sieve.shift) < cells) ++sieve.shift;
  if (sieve.shift > 8 || (groups << sieve.shift) != cells) return std::nullopt;
  for (std::size_t group = 0, cell = 0; group < groups; ++group) {
    int table = Sieve::FIRST_END;
    sieve.tables[Sieve::FIRST_END][group] = sieve.tables[Sieve::SECOND_END][group] = 127;
    for (int offset = 0; offset < 1 << sieve.shift; ++offset, ++cell) {
      const bool passed_on = open[cell] || cell == cells - 1;  // NaNs are counted exactly.
      if (passed_on != (sieve.run_starts.size() % 2 == 0)) {
        if (sieve.run_starts.size() == MAX_RUNS || table > Sieve::SECOND_END) return std::nullopt;
        sieve.run_starts.push_back(static_cast<std::uint32_t>(cell));
        if (offset > 0) sieve.tables[table++][group] = static_cast<std::int8_t>(offset - 1 - 128);
      }
      if (offset == 0)
        sieve.tables[Sieve::RUN][group] = static_cast<std::int8_t>(sieve.run_starts.size() - 1);
    }
    for (int t = 0; t < 3; ++t)
      sieve.slices[t][group] = static_cast<std::int8_t>(
          sieve.tables[t][group] ^ (group < 16 ? 0 : sieve.tables[t][group - 16]));
  }
  return sieve;
}

// Nothing, when the open cells are too many or too close together.
inline std::optional<Sieve> build_sieve(const bool* open, std::size_t cells) {
  if (auto sieve = build_sieve(open, cells, MAX_GROUPS / 2)) return sieve;
  return build_sieve(open, cells, MAX_GROUPS);
}

// Counts one block into pairs[run + MAX_RUNS * next run], and copies the values in open runs
// to `passed`, which needs room for BLOCK + SPILL. Returns how many those are.
template <class T>
using Sift = std::size_t (*)(const T* x, const std::uint16_t* cells, const Sieve&,
                             std::uint32_t* pairs, T* passed, Prefetcher);

#ifdef QLS_X86

constexpr short PAIR_WEIGHTS = 1 + (MAX_RUNS << 8);

template <class T>
QLS_AVX2 inline std::size_t count_and_pass(const T* x, const std::uint16_t* pair_of,
                                           const std::uint32_t* open_bits, std::uint32_t* pairs,
                                           T* passed, Prefetcher ahead) {
  T* end = passed;
  for (std::size_t i = 0; i < BLOCK; i += 64) {
    ahead.fetch(half_the_lines<T>(64));
#pragma GCC unroll 32
    for (std::size_t j = 0; j < 32; ++j) ++pairs[pair_of[i / 2 + j]];
    const std::uint32_t* marks = open_bits + i / 32;
    end = copy_marked<3>(x + i, marks[0] | std::uint64_t{marks[1]} << 32, end);
  }
  return static_cast<std::size_t>(end - passed);
}

namespace avx2 {

template <class T, std::size_t GROUPS>
QLS_AVX2 std::size_t sift(const T* x, const std::uint16_t* cells, const Sieve& sieve,
                          std::uint32_t* pairs, T* passed, Prefetcher ahead) {
  alignas(32) std::uint16_t pair_of[BLOCK / 2];
  std::uint32_t open_bits[BLOCK / 32];
  const __m128i shift = _mm_cvtsi32_si128(sieve.shift);
  const __m256i low = _mm256_set1_epi16(static_cast<short>((1 << sieve.shift) - 1));
  for (std::size_t i = 0; i < BLOCK; i += 32) {
    const __m256i a = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(cells + i));
    const __m256i b = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(cells + i + 16));
    __m256i group = _mm256_packus_epi16(_mm256_srl_epi16(a, shift), _mm256_srl_epi16(b, shift));
    const __m256i offset = _mm256_packus_epi16(a & low, b & low) ^ _mm256_set1_epi8(-128);
    __m256i found[3] = {};
    for (std::size_t slice = 0; slice < GROUPS; slice += 16) {  // A negative index gives zero.
      for (int t = 0; t < 3; ++t) {
        const auto* entries = reinterpret_cast<const __m128i*>(sieve.slices[t] + slice);
        found[t] ^= _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_loadu_si128(entries)), group);
      }
      group = _mm256_sub_epi8(group, _mm256_set1_epi8(16));
    }
    __m256i run = found[Sieve::RUN];
    run = _mm256_sub_epi8(run, _mm256_cmpgt_epi8(offset, found[Sieve::FIRST_END]));
    run = _mm256_sub_epi8(run, _mm256_cmpgt_epi8(offset, found[Sieve::SECOND_END]));
    run = _mm256_permute4x64_epi64(run, 0xd8);  // Packing interleaved the two halves.
    open_bits[i / 32] = static_cast<std::uint32_t>(_mm256_movemask_epi8(_mm256_slli_epi16(run, 7)));
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(pair_of + i / 2),
                        _mm256_maddubs_epi16(run, _mm256_set1_epi16(PAIR_WEIGHTS)));
  }
  return count_and_pass(x, pair_of, open_bits, pairs, passed, ahead);
}

}  // namespace avx2

namespace avx512 {

QLS_AVX512 inline __m512i to_bytes(__m512i a, __m512i b) {
  return _mm512_permutexvar_epi64(_mm512_set_epi64(7, 5, 3, 1, 6, 4, 2, 0),
                                  _mm512_packus_epi16(a, b));
}

QLS_AVX512 inline __m512i look_up(const std::int8_t* table, __m512i group) {
  return _mm512_permutex2var_epi8(_mm512_loadu_si512(table), group, _mm512_loadu_si512(table + 64));
}

template <class T>
QLS_AVX512 std::size_t sift(const T* x, const std::uint16_t* cells, const Sieve& sieve,
                            std::uint32_t* pairs, T* passed, Prefetcher ahead) {
  alignas(64) std::uint16_t pair_of[BLOCK / 2];
  std::uint32_t open_bits[BLOCK / 32];
  const __m128i shift = _mm_cvtsi32_si128(sieve.shift);
  const __m512i low = _mm512_set1_epi16(static_cast<short>((1 << sieve.shift) - 1));
  for (std::size_t i = 0; i < BLOCK; i += 64) {
    const __m512i a = _mm512_loadu_si512(cells + i), b = _mm512_loadu_si512(cells + i + 32);
    const __m512i group = to_bytes(_mm512_srl_epi16(a, shift), _mm512_srl_epi16(b, shift));
    const __m512i offset = to_bytes(a & low, b & low) ^ _mm512_set1_epi8(-128);
    __m512i run = look_up(sieve.tables[Sieve::RUN], group);
    for (const int end : {Sieve::FIRST_END, Sieve::SECOND_END}) {
      const auto past = _mm512_cmpgt_epi8_mask(offset, look_up(sieve.tables[end], group));
      run = _mm512_mask_add_epi8(run, past, run, _mm512_set1_epi8(1));
    }
    const std::uint64_t odd = _mm512_movepi8_mask(_mm512_slli_epi16(run, 7));
    open_bits[i / 32] = static_cast<std::uint32_t>(odd);
    open_bits[i / 32 + 1] = static_cast<std::uint32_t>(odd >> 32);
    _mm512_storeu_si512(pair_of + i / 2, _mm512_maddubs_epi16(run, _mm512_set1_epi16(PAIR_WEIGHTS)));
  }
  return count_and_pass(x, pair_of, open_bits, pairs, passed, ahead);
}

}  // namespace avx512

#endif

// Null where there are no byte shuffles to make a sieve pay.
template <class T>
Sift<T> choose_sift([[maybe_unused]] Isa isa, [[maybe_unused]] const Sieve& sieve) {
#ifdef QLS_X86
  if (isa == Isa::avx512) return avx512::sift<T>;
  if (isa == Isa::avx2)
    return sieve.groups == MAX_GROUPS ? avx2::sift<T, MAX_GROUPS> : avx2::sift<T, MAX_GROUPS / 2>;
#endif
  return nullptr;
}

}  // namespace qls
