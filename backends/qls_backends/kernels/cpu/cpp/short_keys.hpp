// Cuts 32-bit truncated keys down to 16 bits in the same order: a sign, and a window of magnitudes.
//
// In floats of both signs nearly all keys lie close to zero, where there are hardly any values.
#pragma once

#include <algorithm>
#include <span>

#include "truncated_keys.hpp"

namespace qls {

class ShortKeyMap {
 public:
  static constexpr int16_t LARGEST = 32000;

  ShortKeyMap() = default;

  // The window spans the edges. Zero stays apart in any case, so its own are left out.
  explicit ShortKeyMap(std::span<const int32_t> edges) {
    int32_t low = HIGHEST<int32_t>, high = 0;
    for (const int32_t edge : edges) {
      high = std::max(high, magnitude(edge));
      if (magnitude(edge) > 1) low = std::min(low, magnitude(edge));
    }
    low = std::min(low, high);
    shift_ = std::bit_width(uint32_t(high - low) / (LARGEST - 4));
    base_ = std::max<int64_t>(0, low - (int64_t{2} << shift_));
  }

  int16_t operator()(int32_t truncated) const {
    const int32_t size = std::clamp<int32_t>((magnitude(truncated) - base_) >> shift_, 1, LARGEST);
    return int16_t(truncated < 0 ? -size : truncated ? size : 0);
  }

#ifdef QLS_PREFILTERS_BYTES
  QLS_INLINE Shorts operator()(TruncatedKeys first, TruncatedKeys second) const {
    const auto size = [&](TruncatedKeys truncated_keys) {
      return (truncated_keys.magnitudes - base_) >> shift_;
    };
    return times_signs(clamped(saturated(size(first), size(second)), 1, LARGEST),
                       saturated(first.signs, second.signs));
  }
#elif defined(__AVX512BW__)
  QLS_INLINE Shorts operator()(TruncatedKeys first, TruncatedKeys second) const {
    const auto size = [&](TruncatedKeys keys) {
      return __m512i((keys.magnitudes - base_) >> shift_);
    };
    const __m512i signs = _mm512_packs_epi32(__m512i(first.signs), __m512i(second.signs));
    __m512i sizes = _mm512_packs_epi32(size(first), size(second));
    sizes = _mm512_min_epi16(sizes, _mm512_set1_epi16(LARGEST));
    sizes =
        _mm512_maskz_max_epi16(_mm512_test_epi16_mask(signs, signs), sizes, _mm512_set1_epi16(1));
    sizes = _mm512_mask_sub_epi16(sizes, _mm512_movepi16_mask(signs), __m512i{}, sizes);
    // Packing interleaves the two, four values at a time.
    return Shorts(_mm512_permutexvar_epi64(_mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7), sizes));
  }
#endif

 private:
  static int32_t magnitude(int32_t truncated) { return truncated ^ truncated >> 31; }

  int32_t shift_ = 0, base_ = 0;
};

}  // namespace qls
