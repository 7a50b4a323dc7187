// The monotone map from values to cells: a sum of clamped linear pieces.
// Every variant rounds alike, so workers with different CPUs agree on every cell.
#pragma once

#include <cstdint>
#include <vector>

#include "isa.hpp"

namespace qls {

template <class Real>
struct Piece {
  Real origin, slope;
  float width;
};

template <class Real>
struct Grid {
  std::vector<Piece<Real>> pieces;
  std::uint32_t nan_cell;  // The last cell; the widths add up to less.
};

template <class Real>
void locate_baseline(const Real* x, const Grid<Real>& grid, std::uint16_t* cells,
                     Prefetcher ahead) {
  ahead.fetch(half_the_lines<Real>(BLOCK));
  float sum[BLOCK] = {};
  for (const Piece<Real> piece : grid.pieces)
    for (std::size_t i = 0; i < BLOCK; ++i) {
      float position = static_cast<float>((x[i] - piece.origin) * piece.slope);
      position = position < 0 ? 0 : position;
      sum[i] += position > piece.width ? piece.width : position;
    }
  const float nan_cell = static_cast<float>(grid.nan_cell);
  for (std::size_t i = 0; i < BLOCK; ++i)
    cells[i] = static_cast<std::uint16_t>(static_cast<int>(sum[i] < nan_cell ? sum[i] : nan_cell));
}

#ifdef QLS_X86

// In both variants min and max return their second operand when either is NaN, so NaN
// survives the clamping, and a last minimum turns it into the NaN cell.
namespace avx2 {

QLS_AVX2 inline __m256 scaled(const float* x, Piece<float> piece) {
  return (_mm256_loadu_ps(x) - piece.origin) * piece.slope;
}

QLS_AVX2 inline __m256 scaled(const double* x, Piece<double> piece) {
  return _mm256_set_m128(_mm256_cvtpd_ps((_mm256_loadu_pd(x + 4) - piece.origin) * piece.slope),
                         _mm256_cvtpd_ps((_mm256_loadu_pd(x) - piece.origin) * piece.slope));
}

template <class Real>
QLS_AVX2 inline __m256 clamped(const Real* x, Piece<Real> piece) {
  return _mm256_min_ps(_mm256_set1_ps(piece.width),
                       _mm256_max_ps(_mm256_setzero_ps(), scaled(x, piece)));
}

template <class Real, bool SINGLE_PIECE>
QLS_AVX2 void locate(const Real* x, const Grid<Real>& grid, std::uint16_t* cells,
                     Prefetcher ahead) {
  const Piece<Real> first = grid.pieces[0];
  const __m256 nan_cell = _mm256_set1_ps(static_cast<float>(grid.nan_cell));
  for (std::size_t i = 0; i < BLOCK; i += 32) {
    ahead.fetch(half_the_lines<Real>(32));
    __m256 sum[4];
    if constexpr (SINGLE_PIECE) {  // Packing does the clamping at zero.
      for (int v = 0; v < 4; ++v)
        sum[v] = _mm256_min_ps(_mm256_set1_ps(first.width), scaled(x + i + 8 * v, first));
    } else {
      for (int v = 0; v < 4; ++v) sum[v] = clamped(x + i + 8 * v, first);
      for (std::size_t p = 1; p < grid.pieces.size(); ++p)
        for (int v = 0; v < 4; ++v) sum[v] += clamped(x + i + 8 * v, grid.pieces[p]);
    }
    for (int v = 0; v < 4; v += 2) {
      const __m256i packed =
          _mm256_packus_epi32(_mm256_cvttps_epi32(_mm256_min_ps(sum[v], nan_cell)),
                              _mm256_cvttps_epi32(_mm256_min_ps(sum[v + 1], nan_cell)));
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(cells + i + 8 * v),
                          _mm256_permute4x64_epi64(packed, 0xd8));
    }
  }
}

}  // namespace avx2

namespace avx512 {

QLS_AVX512 inline __m512 scaled(const float* x, Piece<float> piece) {
  return (_mm512_loadu_ps(x) - piece.origin) * piece.slope;
}

QLS_AVX512 inline __m512 scaled(const double* x, Piece<double> piece) {
  const __m256 low = _mm512_cvtpd_ps((_mm512_loadu_pd(x) - piece.origin) * piece.slope);
  const __m256 high = _mm512_cvtpd_ps((_mm512_loadu_pd(x + 8) - piece.origin) * piece.slope);
  return _mm512_insertf32x8(_mm512_castps256_ps512(low), high, 1);
}

template <class Real>
QLS_AVX512 inline __m512 clamped(const Real* x, Piece<Real> piece) {
  return _mm512_min_ps(_mm512_set1_ps(piece.width),
                       _mm512_max_ps(_mm512_setzero_ps(), scaled(x, piece)));
}

// Packing two vectors interleaves their quarters.
QLS_AVX512 inline __m512i in_order(__m512i packed) {
  return _mm512_permutexvar_epi64(_mm512_set_epi64(7, 5, 3, 1, 6, 4, 2, 0), packed);
}

template <class Real, bool SINGLE_PIECE>
QLS_AVX512 void locate(const Real* x, const Grid<Real>& grid, std::uint16_t* cells,
                       Prefetcher ahead) {
  const Piece<Real> first = grid.pieces[0];
  const __m512 nan_cell = _mm512_set1_ps(static_cast<float>(grid.nan_cell));
  for (std::size_t i = 0; i < BLOCK; i += 64) {
    ahead.fetch(half_the_lines<Real>(64));
    __m512 sum[4];
    if constexpr (SINGLE_PIECE) {
      for (int v = 0; v < 4; ++v)
        sum[v] = _mm512_min_ps(_mm512_set1_ps(first.width), scaled(x + i + 16 * v, first));
    } else {
      for (int v = 0; v < 4; ++v) sum[v] = clamped(x + i + 16 * v, first);
      for (std::size_t p = 1; p < grid.pieces.size(); ++p)
        for (int v = 0; v < 4; ++v) sum[v] += clamped(x + i + 16 * v, grid.pieces[p]);
    }
    for (int v = 0; v < 4; v += 2) {
      const __m512i packed =
          _mm512_packus_epi32(_mm512_cvttps_epi32(_mm512_min_ps(sum[v], nan_cell)),
                              _mm512_cvttps_epi32(_mm512_min_ps(sum[v + 1], nan_cell)));
      _mm512_storeu_si512(cells + i + 16 * v, in_order(packed));
    }
  }
}

}  // namespace avx512

#endif

// Writes the cells of one full block.
template <class Real>
using Locate = void (*)(const Real*, const Grid<Real>&, std::uint16_t*, Prefetcher);

template <class Real>
Locate<Real> choose_locate([[maybe_unused]] Isa isa, [[maybe_unused]] const Grid<Real>& grid) {
#ifdef QLS_X86
  const bool single = grid.pieces.size() == 1;
  if (isa == Isa::avx512) return single ? avx512::locate<Real, true> : avx512::locate<Real, false>;
  if (isa == Isa::avx2) return single ? avx2::locate<Real, true> : avx2::locate<Real, false>;
#endif
  return locate_baseline<Real>;
}

}  // namespace qls
