// Counts a block cell by cell.
#pragma once

#include "marks.hpp"

namespace qls {

template <class T>
void count(const std::uint16_t* cells, std::uint32_t* counters, Prefetcher ahead) {
  for (std::size_t i = 0; i < BLOCK; i += 32) {
    ahead.fetch(half_the_lines<T>(32));
#pragma GCC unroll 32
    for (std::size_t j = 0; j < 32; ++j) ++counters[cells[i + j]];
  }
}

// Also marks the values in open cells.
template <class T>
Marks count_and_mark(const std::uint16_t* cells, const std::uint8_t* open, std::uint32_t* counters,
                     Prefetcher ahead) {
  Marks marks;
  for (std::size_t i = 0; i < BLOCK; i += 64) {
    ahead.fetch(half_the_lines<T>(64));
    std::uint64_t word = 0;
#pragma GCC unroll 1  // Unrolled further, GCC spills every flag to the stack.
    for (const std::uint16_t* last = cells + i + 64; last != cells + i; last -= 8)
      for (int j = 1; j <= 8; ++j) {
        const std::size_t cell = last[-j];
        word = 2 * word + open[cell];
        ++counters[cell];
      }
    marks[i / 64] = word;
  }
  return marks;
}

}  // namespace qls
