// The widest vectors that this module is compiled for, and loops that keep memory busy.
#pragma once

#if defined(__AVX512F__)
#include "isa/avx512.hpp"
#elif defined(__AVX2__)
#include "isa/avx2.hpp"
#elif defined(__aarch64__) && defined(__ARM_NEON) && defined(__AARCH64EL__)
#include "isa/neon.hpp"
#else
#include "isa/scalar.hpp"
#endif

namespace qls {

// Values go through each step in blocks that stay in the first-level cache.
constexpr size_t BLOCK = 512;
constexpr size_t CACHE_LINE = 64;

// Keeps the compiler from moving or vectorising what it is given.
template <class T>
QLS_INLINE T opaque(T value) {
#ifdef __GNUC__
  asm volatile("" : "+r"(value));
#endif
  return value;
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

}  // namespace qls
