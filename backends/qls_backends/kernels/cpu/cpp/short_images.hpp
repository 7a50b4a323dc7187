// Cuts 32-bit images down to 16 bits in the same order: a sign, and a window of magnitudes.
//
// In floats of both signs nearly all keys lie close to zero, where there are hardly any values.
#pragma once

#include <algorithm>
#include <span>

#include "images.hpp"

namespace qls {

class ShortImageMap {
 public:
  static constexpr int16_t LARGEST = 32000;  // Which leaves room for a carry from the low byte.

  ShortImageMap() = default;

  // The window spans the edges. Zero stays apart in any case, so its own are left out.
  explicit ShortImageMap(std::span<const int32_t> edges) {
    int32_t low = HIGHEST<int32_t>, high = 0;
    for (const int32_t edge : edges) {
      high = std::max(high, magnitude(edge));
      if (magnitude(edge) > 1) low = std::min(low, magnitude(edge));
    }
    low = std::min(low, high);
    shift_ = std::bit_width(uint32_t(high - low) / (LARGEST - 4));
    base_ = std::max<int64_t>(0, low - (int64_t{2} << shift_));
  }

  int16_t operator()(int32_t image) const {
    const int32_t size = std::clamp<int32_t>((magnitude(image) - base_) >> shift_, 1, LARGEST);
    return int16_t(image < 0 ? -size : image ? size : 0);
  }

#ifdef QLS_ONLY_AVX2
  // The result has four of each vector in turn.
  QLS_INLINE __m256i operator()(Images first, Images second) const {
    const auto size = [&](Images images) { return __m256i((images.magnitudes - base_) >> shift_); };
    __m256i sizes = _mm256_packs_epi32(size(first), size(second));
    sizes = _mm256_max_epi16(sizes, _mm256_set1_epi16(1));
    sizes = _mm256_min_epi16(sizes, _mm256_set1_epi16(LARGEST));
    return _mm256_sign_epi16(sizes,
                             _mm256_packs_epi32(__m256i(first.signs), __m256i(second.signs)));
  }
#endif

 private:
  static int32_t magnitude(int32_t image) { return image ^ image >> 31; }

  int32_t shift_ = 0, base_ = 0;
};

}  // namespace qls
