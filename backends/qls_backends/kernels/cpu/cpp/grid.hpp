// A grid cuts the keys into thousands of cells, in pieces of equal cells each.
#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "cell_finder.hpp"
#include "images.hpp"

namespace qls {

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
    image_of_(keys, count + -count % 64, images);
    by_image_->template locate<4>(images, count, cells, nothing);
  }

  // The same for up to BLOCK values in memory. It returns how many are NaN, and asks for half as
  // many upcoming ones.
  QLS_INLINE size_t locate(const Reader<Key>& reader, size_t start, size_t count, uint16_t* cells,
                           Prefetcher& prefetcher) const {
    size_t nans;
    if (by_image_) {
      alignas(CACHE_LINE) int32_t images[BLOCK];
      nans = image_of_.read(reader, start, count, images);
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
    if (shift < ImageMap<Key>::finest_shift(low, high)) return;
    image_of_ = ImageMap<Key>(low, high, shift);
    std::vector<Piece> images;
    for (const Piece& piece : pieces_)
      images.push_back(
          {image_of_(piece.start), piece.cells > 1 ? piece.shift - shift : 0, piece.cells});
    by_image_.emplace(images);
  }

  std::vector<Piece> pieces_;
  std::vector<size_t> firsts_;  // Each piece's first cell.
  size_t cells_ = 0;
  CellFinder<Key> by_key_;
  std::optional<CellFinder<int32_t>> by_image_;
  ImageMap<Key> image_of_;
};

}  // namespace qls
