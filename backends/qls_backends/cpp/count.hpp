// Counts a block cell by cell, and copies out the values in open cells.
#pragma once

#include <bit>
#include <cstdint>

#include "isa.hpp"

namespace qls {

// Copying a few too many costs less than a mispredicted branch, so outputs need this slack.
constexpr std::size_t SPILL = 8;

// Copies x[i] for each bit i that is set, and returns the new end. All 64 must be readable.
template <std::size_t AT_ONCE, class T>
QLS_INLINE T* copy_marked(const T* x, std::uint64_t marks, T* out) {
  static_assert(AT_ONCE <= SPILL);
  T* const end = out + std::popcount(marks);
  do {
    for (std::size_t j = 0; j < AT_ONCE; ++j, marks &= marks - 1)
      *out++ = x[static_cast<unsigned>(std::countr_zero(marks)) % 64];
  } while (marks);
  return end;
}

// Returns the new end of `opened`.
template <class T>
using Count = T* (*)(const T* x, const std::uint16_t* cells, const std::uint8_t* open,
                     std::uint32_t* counters, T* opened, Prefetcher);

template <class T>
QLS_INLINE T* count_block(const T* x, const std::uint16_t* cells, const std::uint8_t* open,
                          std::uint32_t* counters, T* opened, Prefetcher ahead) {
  for (std::size_t i = 0; i < BLOCK; i += 64) {
    ahead.fetch(half_the_lines<T>(64));
    std::uint64_t marks = 0;
#pragma GCC unroll 1  // Unrolled further, GCC spills every flag to the stack.
    for (const std::uint16_t* last = cells + i + 64; last != cells + i; last -= 8)
      for (int j = 1; j <= 8; ++j) {
        const std::size_t cell = last[-j];
        marks = 2 * marks + open[cell];
        ++counters[cell];
      }
    opened = copy_marked<8>(x + i, marks, opened);
  }
  return opened;
}

template <class T, class... Arguments>
T* count_baseline(const T* x, Arguments... arguments) {
  return count_block(x, arguments...);
}

#ifdef QLS_X86
template <class T, class... Arguments>
QLS_AVX2 T* count_with_bit_instructions(const T* x, Arguments... arguments) {
  return count_block(x, arguments...);
}
#endif

template <class T>
Count<T> choose_count([[maybe_unused]] Isa isa) {
#ifdef QLS_X86
  if (isa != Isa::baseline) return count_with_bit_instructions<T>;
#endif
  return count_baseline<T>;
}

}  // namespace qls
