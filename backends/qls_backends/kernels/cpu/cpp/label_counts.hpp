// Two ways to count a block's labels, which are bytes from 0 on, or -1 for what is not to count.
#pragma once

#include "bit_counts.hpp"

namespace qls {

// For up to 32 labels. Each sets its bit in a word of its own.
class FewLabelCounts {
 public:
  QLS_INLINE void catch_up(size_t, size_t) {}

  template <class Meanwhile>
  QLS_INLINE void add(const Bytes* labels, Meanwhile meanwhile) {
    const auto words_at = [&](size_t at) QLS_INLINE_LAMBDA {
      return bit_at_low_byte(BitCounts<>::Words(labels[at / 4]) >> 8 * (at % 4));
    };
    counts_.add(words_at, meanwhile);
  }

  // Each label has its place among the totals.
  void add_to(int64_t* totals, const size_t* places) const { counts_.add_to(totals, places); }

 private:
  BitCounts<> counts_;
};

// One increment counts two labels. It waits for the next block's search, which leaves the scalar
// units idle.
template <size_t LABELS>
class ManyLabelCounts {
 public:
  // Counts some of the last block's labels. All must have had their turn before the next `add`.
  QLS_INLINE void catch_up(size_t first, size_t count) {
#pragma GCC unroll 16
    for (size_t at = 0; at < count / 2; ++at) ++counts_[pairs_[first / 2 + at]];
  }

  template <class Meanwhile>
  QLS_INLINE void add(const Bytes* labels, Meanwhile meanwhile) {
    for (size_t at = 0; at < BLOCK / sizeof(Bytes); ++at) {
      if (at * sizeof(Bytes) % 64 == 0) meanwhile();
      // With the lower first they use half of the table, which spares the first-level cache.
      const auto both = Vector<uint16_t>(Vector<std::uint8_t>(labels[at]) + 1);
      const auto one = both & 0xFF, other = both >> 8;
      store(pairs_ + at * LANES<uint16_t>,
            (one < other ? one : other) * uint16_t(SIDE) + (one < other ? other : one));
    }
  }

  void add_to(int64_t* totals, const size_t* places) {
    catch_up(0, BLOCK);
    for (size_t one = 1; one < SIDE; ++one)
      for (size_t other = 0; other < SIDE; ++other)
        totals[places[one - 1]] +=
            int64_t{counts_[one * SIDE + other]} + counts_[other * SIDE + one];
  }

 private:
  static constexpr size_t SIDE = LABELS + 1;

  alignas(CACHE_LINE) uint16_t pairs_[BLOCK / 2] = {};
  uint32_t counts_[SIDE * SIDE] = {};
};

}  // namespace qls
