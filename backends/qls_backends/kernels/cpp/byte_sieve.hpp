// The sieve for AVX2, whose only wide lookup is of bytes.
//
// It folds images to 16 bits and keeps their two bytes in separate vectors, so that one search
// places 32 values.
#pragma once

#include "sieve.hpp"

#ifdef QLS_ONLY_AVX2

namespace qls {

template <class Key>
class ByteSieve : public Sieve<Key> {
 public:
  // It takes fewer than 32 runs. A path counts the ranges from the top.
  ByteSieve(const Grid<Key>& grid, const std::vector<Run>& runs, const Optics<Key>& optics)
      : lens_(optics.lens), fold_(optics.fold) {
    const auto run_at = [&](size_t range) { return runs[std::min(range, runs.size()) - 1]; };
    for (size_t level = 0; level < DEPTH; ++level)
      for (size_t path = 0, width = RANGES >> level; path < size_t{1} << level; ++path) {
        const Run middle = run_at(RANGES - path * width - width / 2);
        starts_[level].set(path, optics.folded(grid.lowest_in(middle.first)));
      }
    ends_[1].set(15, -Fold::LARGEST);
    for (size_t path = 0; path + 1 < RANGES; ++path) {
      const Run run = run_at(RANGES - 1 - path);
      ends_[path % 2].set(path / 2, optics.folded(grid.highest_in(run.last)) + 1);
      gap_cells_[path] = std::min(run.last + 1, grid.cells() - 1);
    }
  }

  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    // Three short loops overlap better than one long one. Each asks for some of the next lines.
    Pairs keys[BLOCK / 32];
    Prefetcher after;
    nans += lens_.view(reader, start, [&](auto images_at) QLS_INLINE_LAMBDA {
      const Fold fold = fold_;
      after = prefetcher;
      for (size_t at = 0; at < BLOCK; at += 32) {
        after.advance<8, sizeof(Key)>(at / 4);
        keys[at / 32] = apart(fold(images_at(at), images_at(at + 8)),
                              fold(images_at(at + 16), images_at(at + 24)));
      }
    });
    Vector<uint32_t> gaps[BLOCK / 8];
    Marks marks;
    for (size_t at = 0; at < BLOCK; at += 64) {
      after.advance<32, sizeof(Key)>();
      Bytes labels[2];
      search(keys + at / 32, labels);
      for (size_t one = 0; one < 2; ++one) {
        const __m256i in_order = _mm256_permutevar8x32_epi32(
            __m256i(labels[one]), _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
        marks.set_32(at + 32 * one, _mm256_movemask_epi8(in_order));
        as_bits(labels[one], gaps + at / 8 + 4 * one);
      }
    }
    counts_.add(gaps, [&] { after.advance<16, sizeof(Key)>(); });
    return marks;
  }

  void add_counts_to(int64_t* cells) const override {
    const auto totals = counts_.totals();
    for (size_t path = 0; path < RANGES; ++path) cells[gap_cells_[path]] += totals[path];
  }

 private:
  using Bytes = Vector<std::int8_t>;
  static constexpr size_t DEPTH = std::countr_zero(RANGES);

  // 16-bit numbers. The low byte is offset, since bytes compare only as signed.
  struct Pairs {
    Bytes high, low;

    // As a table it has 16 entries, in both halves.
    void set(size_t entry, int number) {
      high[entry] = high[entry + 16] = std::int8_t(number >> 8);
      low[entry] = low[entry + 16] = std::int8_t(number ^ 0x80);
    }

    QLS_INLINE Pairs operator[](Bytes entries) const {
      return {Bytes(_mm256_shuffle_epi8(__m256i(high), __m256i(entries))),
              Bytes(_mm256_shuffle_epi8(__m256i(low), __m256i(entries)))};
    }

    QLS_INLINE Bytes operator<(const Pairs& other) const {
      return high + (low < other.low) < other.high;
    }
  };

  static QLS_INLINE Pairs apart(__m256i first, __m256i second) {
    const __m256i lows_first = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15));
    first = _mm256_shuffle_epi8(first, lows_first);
    second = _mm256_shuffle_epi8(second, lows_first);
    return {Bytes(_mm256_unpackhi_epi64(first, second)),
            Bytes(_mm256_unpacklo_epi64(first, second)) ^ -128};
  }

  static QLS_INLINE Bytes either(Bytes first, Bytes second, Bytes is_second) {
    return Bytes(_mm256_blendv_epi8(__m256i(first), __m256i(second), __m256i(is_second)));
  }

  // A label is the path of a key's gap, or -1 in a run.
  template <size_t COUNT>
  QLS_INLINE void search(const Pairs* keys, Bytes (&labels)[COUNT]) const {
    Bytes paths[COUNT] = {}, is_below[COUNT] = {};
#pragma GCC unroll 5
    for (size_t level = 0; level < DEPTH; ++level)
      for (size_t one = 0; one < COUNT; ++one) {
        paths[one] = paths[one] + paths[one] - is_below[one];
        is_below[one] = keys[one] < starts_[level][paths[one]];
      }
    for (size_t one = 0; one < COUNT; ++one) {
      const Pairs upper = ends_[0][paths[one]], lower = ends_[1][paths[one]];
      const Pairs ends{either(upper.high, lower.high, is_below[one]),
                       either(upper.low, lower.low, is_below[one])};
      labels[one] = (paths[one] + paths[one] - is_below[one]) | (keys[one] < ends);
    }
  }

  // Gives each label a word with that bit set, in any order. A shift by 255 gives zero.
  static QLS_INLINE void as_bits(Bytes labels, Vector<uint32_t>* words) {
    const Vector<uint32_t> four = Vector<uint32_t>(labels);
    for (size_t byte = 0; byte < 4; ++byte)
      words[byte] = Vector<uint32_t>(
          _mm256_sllv_epi32(_mm256_set1_epi32(1), __m256i(four >> 8 * byte & 0xFF)));
  }

  Lens<Key> lens_;
  Fold fold_;
  Pairs starts_[DEPTH] = {}, ends_[2] = {};  // An end is one past its run.
  size_t gap_cells_[RANGES] = {};
  BitCounts counts_;
};

}  // namespace qls

#endif
