// Cuts 32-bit images down to 16 bits in the same order, by folding away one empty stretch.
//
// In floats of both signs nearly all keys lie close to zero, where there are hardly any values.
#pragma once

#include <algorithm>
#include <span>

#include "keys.hpp"

namespace qls {

class Fold {
 public:
  Fold() = default;

  // It leaves out the widest stretch between sorted edges, and shrinks the rest to fit.
  explicit Fold(std::span<const int32_t> edges) {
    const auto width = [&](size_t from, size_t to) { return int64_t(edges[to]) - edges[from]; };
    size_t widest = 0;
    for (size_t at = 1; at + 1 < edges.size(); ++at)
      if (width(at, at + 1) > width(widest, widest + 1)) widest = at;
    const int64_t reach = std::max(width(0, widest), width(widest + 1, edges.size() - 1));
    shift_ = std::max<int>(1, std::bit_width(uint64_t(reach / 32760)));  // So nothing overflows.
    low_ = (edges[widest] >> shift_) + 1;
    high_ = std::max(low_, (edges[widest + 1] >> shift_) - 1);
  }

  // None becomes the lowest 16-bit number, which the sieve needs for itself.
  int16_t operator()(int32_t image) const {
    return int16_t(std::clamp<int32_t>(unsaturated(image), -HIGHEST<int16_t>, HIGHEST<int16_t>));
  }

#ifdef QLS_ONLY_AVX2
  // The result has four of each vector in turn.
  QLS_INLINE Vector<int16_t> operator()(Vector<int32_t> first, Vector<int32_t> second) const {
    const __m256i packed =
        _mm256_packs_epi32(__m256i(unsaturated(first)), __m256i(unsaturated(second)));
    return Vector<int16_t>(_mm256_max_epi16(packed, _mm256_set1_epi16(-HIGHEST<int16_t>)));
  }
#endif

 private:
  template <class Images>
  QLS_INLINE Images unsaturated(Images images) const {
    const Images shifted = images >> shift_, low = Images{} + low_, high = Images{} + high_;
    const Images raised = shifted > low ? shifted : low;
    return shifted - (raised < high ? raised : high);
  }

  int32_t shift_ = 0, low_ = 0, high_ = 0;
};

}  // namespace qls
