// Included first, this makes the kernel's AVX2 and AVX-512 code run on any CPU, through SIMDe.
#pragma once

#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_NATIVE
#include <simde/x86/avx512.h>

#define QLS_X86 1
#define QLS_AVX2
#define QLS_AVX512
#define QLS_CPU_HAS(feature) true

// What SIMDe 0.7 lacks.
using __mmask16 = simde__mmask16;
using __mmask64 = simde__mmask64;

#ifndef _mm512_cvtpd_ps
inline __m256 _mm512_cvtpd_ps(__m512d x) { return __builtin_convertvector(x, __m256); }
#endif

#ifndef _mm512_cvtepu8_epi32
inline __m512i _mm512_cvtepu8_epi32(__m128i x) {
  using Narrow = unsigned char __attribute__((vector_size(16)));
  using Wide = int __attribute__((vector_size(64)));
  return (__m512i) __builtin_convertvector((Narrow)x, Wide);
}
#endif

#ifndef _mm512_kunpackb
inline __mmask16 _mm512_kunpackb(__mmask16 high, __mmask16 low) { return high << 8 | (low & 255); }
#endif

#ifndef _mm512_cvttps_epi32
inline __m512i _mm512_cvttps_epi32(__m512 x) {
  using Integers = int __attribute__((vector_size(64)));
  return (__m512i) __builtin_convertvector(x, Integers);
}
#endif
