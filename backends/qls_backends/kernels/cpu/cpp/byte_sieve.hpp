// The sieve for AVX2. It shortens images to 16 bits, so that one search places 32 values.
#pragma once

#include "byte_pairs.hpp"
#include "sieve.hpp"

namespace qls {

// It takes fewer runs than it has gaps. A key's path is the number of runs that start above it.
template <class Key, size_t GAPS>
class ByteSieve : public Sieve<Key> {
 public:
  ByteSieve(const Grid<Key>& grid, const std::vector<Run>& runs, const ImageChoice<Key>& choice)
      : image_of_(choice.image_of), shorten_(choice.shorten), words_(runs.size() / 32 + 1) {
    for (size_t path = 0; path < GAPS; ++path) {
      int start = -ShortImageMap::LARGEST, end = -ShortImageMap::LARGEST;
      if (path < runs.size()) {
        const Run run = runs[runs.size() - 1 - path];
        start = choice.short_image(grid.lowest_in(run.first));
        end = choice.short_image(grid.highest_in(run.last)) + 1;
        gap_cells_[path] = std::min(run.last + 1, grid.cells() - 1);
      }
      const size_t later = std::countr_one(path);  // The levels after the one that tests it.
      if (later < DEPTH) starts_[DEPTH - 1 - later].set(path >> (later + 1), start);
      ends_.set(path, end);
    }
  }

  // Short loops overlap better than one long one. Each asks for some of the next lines.
  Marks filter(const Reader<Key>& reader, size_t start, size_t& nans,
               Prefetcher prefetcher) override {
    BytePairs keys[STEPS];
    Prefetcher after;
    nans += image_of_.view(reader, start, [&](auto images_at) QLS_INLINE_LAMBDA {
      const ShortImageMap shorten = shorten_;
      after = prefetcher;
      for (size_t step = 0, at = 0; step < STEPS; ++step, at += 32) {
        after.advance<8, sizeof(Key)>(8 * step);
        keys[step] = BytePairs::of(shorten(images_at(at), images_at(at + 8)),
                                   shorten(images_at(at + 16), images_at(at + 24)));
      }
    });
    Bytes labels[STEPS];  // The path of a key's gap, or -1 in a run.
    for (size_t step = 0; step < STEPS; step += TEAM) {
      after.advance<12 * TEAM, sizeof(Key)>();
      Team<std::int8_t> paths{};
      descend<0>(keys + step, paths);
      for (size_t one = 0; one < TEAM; ++one)
        labels[step + one] = paths[one] | (keys[step + one] < ends_.template at<GAPS>(paths[one]));
    }
    Marks marks;
    for (size_t step = 0; step < STEPS; ++step) {
      after.advance<4, sizeof(Key)>(4 * step);
      const __m256i in_order = _mm256_permutevar8x32_epi32(
          __m256i(labels[step]), _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
      marks.set_32(32 * step, _mm256_movemask_epi8(in_order));
    }
    count(labels, 0, [&] { after.advance<16, sizeof(Key)>(); });
    for (size_t word = 1; word < GAPS / 32 && word < words_; ++word) count(labels, word, [] {});
    return marks;
  }

  void add_counts_to(int64_t* cells) const override {
    for (size_t word = 0; word < words_; ++word)
      counts_[word].add_to(cells, gap_cells_ + 32 * word);
  }

 private:
  static constexpr size_t DEPTH = std::countr_zero(GAPS), STEPS = BLOCK / 32;

  template <size_t LEVEL>
  QLS_INLINE void descend(const BytePairs* keys, Team<std::int8_t>& paths) const {
    for (size_t one = 0; one < TEAM; ++one)
      paths[one] += paths[one] - (keys[one] < starts_[LEVEL].template at<1 << LEVEL>(paths[one]));
    if constexpr (LEVEL + 1 < DEPTH) descend<LEVEL + 1>(keys, paths);
  }

  // Each label sets its bit in a word of its own. A shift by 32 or more gives zero.
  template <class Meanwhile>
  QLS_INLINE void count(const Bytes* labels, size_t word, Meanwhile meanwhile) {
    using Words = BitCounts::Words;
    counts_[word].add(
        [&](size_t at) QLS_INLINE_LAMBDA {
          const Words bits = Words(labels[at / 4] ^ std::int8_t(32 * word)) >> 8 * (at % 4) & 0xFF;
          return Words(_mm256_sllv_epi32(_mm256_set1_epi32(1), __m256i(bits)));
        },
        meanwhile);
  }

  ImageMap<Key> image_of_;
  ShortImageMap shorten_;
  size_t words_;
  PairTable<GAPS / 2> starts_[DEPTH];
  PairTable<GAPS> ends_;  // Each is one past its run.
  size_t gap_cells_[GAPS] = {};
  BitCounts counts_[GAPS / 32];
};

}  // namespace qls
