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
  static constexpr int16_t LARGEST = 32000;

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

#ifdef QLS_SIEVES_BYTES
  QLS_INLINE Shorts operator()(Images first, Images second) const {
    const auto size = [&](Images images) { return (images.magnitudes - base_) >> shift_; };
    return times_signs(clamped(saturated(size(first), size(second)), 1, LARGEST),
                       saturated(first.signs, second.signs));
  }
#endif

 private:
  static int32_t magnitude(int32_t image) { return image ^ image >> 31; }

  int32_t shift_ = 0, base_ = 0;
};

}  // namespace qls
