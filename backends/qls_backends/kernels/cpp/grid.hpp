// A grid cuts the keys into thousands of cells, in up to 32 pieces of equal cells each.
#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "lens.hpp"
#include "tree.hpp"

namespace qls {

constexpr size_t MAX_PIECE_CELLS = 2048, MAX_CELLS = 32768;

// Its cells are 2^shift keys wide, but for the last, which reaches to the next piece.
struct Piece {
  int64_t start, shift, cells;
};

template <class Key>
class CellFinder {
 public:
  CellFinder() = default;

  explicit CellFinder(std::span<const Piece> pieces) {
    tree_ =
        Tree<Key>([&](size_t at) { return Key(pieces[std::min(at, pieces.size() - 1)].start); });
    int64_t first = 0;
    for (size_t at = 0; at < RANGES; ++at) {
      const Piece& piece = pieces[std::min(at, pieces.size() - 1)];
      starts_[leaf_of(at)] = Key(piece.start);
      layouts_[leaf_of(at)] = Key(uint32_t(piece.shift | (piece.cells - 1) << 6 | first << 17));
      if (at + 1 < pieces.size()) first += piece.cells;
    }
  }

  // Both arrays are padded to a multiple of 64.
  template <size_t VALUE_SIZE>
  QLS_INLINE void locate(const Key* keys, size_t count, uint16_t* __restrict cells,
                         Prefetcher& prefetcher) const {
    using Bits = Vector<Unsigned<Key>>;
    const Tree<Key> tree = tree_;
    for (size_t at = 0; at < count; at += TEAM * LANES<Key>) {
      prefetcher.advance<TEAM * LANES<Key> / 2, VALUE_SIZE>(at / 2);
      const Team<Key> team = load_team(keys + at), leaves = tree.leaves(team);
      for (size_t one = 0; one < TEAM; ++one) {
        const Bits layout = Bits(lookup<RANGES>(layouts_, leaves[one])),
                   last = layout >> 6 & (MAX_PIECE_CELLS - 1);
        const Bits within =
            (Bits(team[one]) - Bits(lookup<RANGES>(starts_, leaves[one]))) >> (layout & 63);
        store_cells(cells + at + one * LANES<Key>,
                    (layout >> 17) + (within < last ? within : last));
      }
    }
  }

 private:
  static QLS_INLINE void store_cells(uint16_t* to, Vector<Unsigned<Key>> cells) {
    if constexpr (LANES<Key> == 1) {
      *to = uint16_t(cells);
    } else {
#ifdef __AVX2__
      typedef uint16_t Narrow __attribute__((vector_size(2 * LANES<Key>)));
      Narrow narrow = __builtin_convertvector(cells, Narrow);
#ifdef __AVX512F__  // The compiler's own choice is twice as slow.
      if constexpr (sizeof(Key) == 4) narrow = Narrow(_mm512_cvtepi32_epi16(__m512i(cells)));
#endif
      std::memcpy(to, &narrow, sizeof narrow);
#endif
    }
  }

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
