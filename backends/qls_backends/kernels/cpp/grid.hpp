// A grid cuts the keys into thousands of cells, in up to 32 pieces of equal cells each.
#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "lens.hpp"
#include "tree.hpp"

namespace qls {

constexpr size_t MAX_PIECE_CELLS = 4096, MAX_CELLS = 32768;
constexpr size_t FEW_PIECES = 8;  // With AVX2, so few are three times as quick to tell apart.

// Its cells are 2^shift keys wide, but for the last, which reaches to the next piece.
struct Piece {
  int64_t start, shift, cells;
};

template <class Key>
class CellFinder {
 public:
  CellFinder() = default;

  explicit CellFinder(std::span<const Piece> pieces) : has_few_(pieces.size() <= FEW_PIECES) {
    const size_t ranges_each = has_few_ ? RANGES / FEW_PIECES : 1;
    const auto piece_at = [&](size_t range) {
      return std::min(range / ranges_each, pieces.size() - 1);
    };
    tree_ = Tree<Key>([&](size_t range) { return Key(pieces[piece_at(range)].start); });
    int64_t first = 0;
    for (size_t range = 0; range < RANGES; range += ranges_each) {
      const Piece& piece = pieces[piece_at(range)];
      starts_[leaf_of(range)] = Key(piece.start);
      layouts_[leaf_of(range)] =
          Key((piece.cells - 1) | first << FIRST_AT | piece.shift << SHIFT_AT);
      if (piece_at(range) + 1 < pieces.size()) first += piece.cells;
    }
  }

  // Both arrays are padded to a multiple of 64.
  template <size_t VALUE_SIZE>
  QLS_INLINE void locate(const Key* keys, size_t count, uint16_t* cells,
                         Prefetcher& prefetcher) const {
    if (has_few_) locate_among<FEW_PIECES, VALUE_SIZE>(keys, count, cells, prefetcher);
    else locate_among<RANGES, VALUE_SIZE>(keys, count, cells, prefetcher);
  }

 private:
  // A layout packs a piece's number of cells less one, its first cell and its shift.
  static constexpr int FIRST_AT = std::countr_zero(MAX_PIECE_CELLS),
                       SHIFT_AT = FIRST_AT + std::countr_zero(MAX_CELLS);

  template <size_t PIECES, size_t VALUE_SIZE>
  void locate_among(const Key* keys, size_t count, uint16_t* __restrict cells,
                    Prefetcher& shared) const {
    using Bits = Vector<Unsigned<Key>>;
    Prefetcher prefetcher = shared;
    for (size_t at = 0; at < count; at += TEAM * LANES<Key>) {
      prefetcher.advance<TEAM * LANES<Key> / 2, VALUE_SIZE>(at / 2);
      const Team<Key> team = load_team(keys + at), leaves = tree_.template leaves<PIECES>(team);
      for (size_t one = 0; one < TEAM; ++one) {
        const Bits layout = Bits(lookup<PIECES>(layouts_, leaves[one])),
                   start = Bits(lookup<PIECES>(starts_, leaves[one])),
                   last = layout & (MAX_PIECE_CELLS - 1),
                   within = (Bits(team[one]) - start) >> (layout >> SHIFT_AT);
        store_cells(cells + at + one * LANES<Key>,
                    (layout >> FIRST_AT & (MAX_CELLS - 1)) + (within < last ? within : last));
      }
    }
    shared = prefetcher;
  }

  static QLS_INLINE void store_cells(uint16_t* to, Vector<Unsigned<Key>> cells) {
#if defined(__AVX512F__)  // The compiler's own choices are twice as slow.
    if constexpr (sizeof(Key) == 4) _mm256_storeu_epi16(to, _mm512_cvtepi32_epi16(__m512i(cells)));
    else _mm_storeu_epi16(to, _mm512_cvtepi64_epi16(__m512i(cells)));
#elif defined(__AVX2__)
    __m128i narrow = _mm_packus_epi32(_mm256_castsi256_si128(__m256i(cells)),
                                      _mm256_extracti128_si256(__m256i(cells), 1));
    if constexpr (sizeof(Key) == 8) narrow = _mm_packus_epi32(narrow, narrow);
    std::memcpy(to, &narrow, 2 * LANES<Key>);
#else
    *to = uint16_t(cells);
#endif
  }

  bool has_few_ = false;
  Tree<Key> tree_;
  alignas(CACHE_LINE) Key starts_[RANGES] = {}, layouts_[RANGES] = {};
};

template <class Key>
class Grid {
 public:
  Grid() = default;

  // The first piece starts at the lowest key.
  explicit Grid(std::span<const Piece> pieces)
      : pieces_(pieces.begin(), pieces.end()), by_key_(pieces) {
    for (const Piece& piece : pieces)
      firsts_.push_back(std::exchange(cells_, cells_ + piece.cells));
    if constexpr (sizeof(Key) == 4) by_image_ = by_key_;
    else try_images();
  }

  size_t cells() const { return cells_; }

  Key lowest_in(size_t cell) const {
    const size_t at = std::ranges::upper_bound(firsts_, cell) - firsts_.begin() - 1;
    return Key(uint64_t(pieces_[at].start) + (uint64_t(cell - firsts_[at]) << pieces_[at].shift));
  }

  Key highest_in(size_t cell) const {
    return cell + 1 < cells_ ? lowest_in(cell + 1) - 1 : HIGHEST<Key>;
  }

  // Takes up to BLOCK keys. Both arrays are padded to a multiple of 64.
  QLS_INLINE void locate(const Key* keys, size_t count, uint16_t* cells) const {
    Prefetcher nothing;
    if (sizeof(Key) == 4 || !by_image_)
      return by_key_.template locate<4>(keys, count, cells, nothing);
    alignas(CACHE_LINE) int32_t images[BLOCK];
    for (size_t at = 0; at < count + -count % 64; ++at) images[at] = lens_(keys[at]);
    by_image_->template locate<4>(images, count, cells, nothing);
  }

  // The same for up to BLOCK values in memory. It returns how many are NaN, and asks for half as
  // many upcoming ones.
  QLS_INLINE size_t locate(const Reader<Key>& reader, size_t start, size_t count, uint16_t* cells,
                           Prefetcher& prefetcher) const {
    size_t nans;
    if (by_image_) {
      alignas(CACHE_LINE) int32_t images[BLOCK];
      nans = lens_.read(reader, start, count, images);
      std::fill_n(images + count, -count % 64, 0);
      by_image_->template locate<sizeof(Key)>(images, count, cells, prefetcher);
    } else {
      alignas(CACHE_LINE) Key keys[BLOCK];
      nans = reader.read(start, count, keys);
      std::fill_n(keys + count, -count % 64, 0);
      by_key_.template locate<sizeof(Key)>(keys, count, cells, prefetcher);
    }
    return nans;
  }

 private:
  // Images will do if no cell starts within one.
  void try_images() {
    int shift = HIGH_HALVES;
    for (const Piece& piece : pieces_)
      shift = std::min({shift, std::countr_zero(uint64_t(piece.start)),
                        piece.cells > 1 ? int(piece.shift) : shift});
    const Key low = lowest_in(pieces_[0].cells == 1 && cells_ > 1), high = lowest_in(cells_ - 1);
    if (shift < Lens<Key>::finest_shift(low, high)) return;
    lens_ = Lens<Key>(low, high, shift);
    std::vector<Piece> images;
    for (const Piece& piece : pieces_)
      images.push_back(
          {lens_(piece.start), piece.cells > 1 ? piece.shift - shift : 0, piece.cells});
    by_image_.emplace(images);
  }

  std::vector<Piece> pieces_;
  std::vector<size_t> firsts_;  // Each piece's first cell.
  size_t cells_ = 0;
  CellFinder<Key> by_key_;
  std::optional<CellFinder<int32_t>> by_image_;
  Lens<Key> lens_;
};

}  // namespace qls
