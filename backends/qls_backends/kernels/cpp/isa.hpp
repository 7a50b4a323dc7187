// The instruction sets that the kernel can use, and which of them this CPU has.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

// The tests define these themselves, to emulate the instruction sets that a CPU lacks.
#if !defined(QLS_X86) && defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#define QLS_X86 1
#define QLS_AVX2 __attribute__((target("avx2,bmi,popcnt")))
#define QLS_AVX512 __attribute__((target("avx2,bmi,popcnt,avx512f,avx512bw,avx512dq")))
#define QLS_CPU_HAS(feature) __builtin_cpu_supports(feature)
#endif

// Inlined code takes the instruction set of its caller.
#ifdef __GNUC__
#define QLS_INLINE __attribute__((always_inline)) inline
#else
#define QLS_INLINE inline
#endif

namespace qls {

// Values go through each step in blocks that stay in the first-level cache.
constexpr std::size_t BLOCK = 512;
constexpr std::size_t CACHE_LINE = 64;

enum class Isa { baseline, avx2, avx512 };

struct NamedIsa {
  std::string name;
  Isa isa;
};

// Best first.
inline std::vector<NamedIsa> available_isas() {
  std::vector<NamedIsa> found;
#ifdef QLS_X86
  if (QLS_CPU_HAS("avx2") && QLS_CPU_HAS("bmi") && QLS_CPU_HAS("popcnt")) {
    if (QLS_CPU_HAS("avx512f") && QLS_CPU_HAS("avx512bw") && QLS_CPU_HAS("avx512dq"))
      found.push_back({"avx512", Isa::avx512});
    found.push_back({"avx2", Isa::avx2});
  }
#endif
  found.push_back({"baseline", Isa::baseline});
  return found;
}

// Locating a block prefetches half a block, and counting it prefetches the other half.
template <class T>
constexpr std::size_t half_the_lines(std::size_t values) {
  return values * sizeof(T) / CACHE_LINE / 2;
}

// Asks for upcoming cache lines a few at a time, so that memory stays busy through every
// step of a block. The address is an integer because it may run past the array.
struct Prefetcher {
  std::size_t address = 0;

  QLS_INLINE void fetch([[maybe_unused]] std::size_t lines) {
#ifdef __GNUC__
    for (std::size_t line = 0; line < lines; ++line, address += CACHE_LINE)
      __builtin_prefetch(reinterpret_cast<const void*>(address));
#endif
  }
};

}  // namespace qls
