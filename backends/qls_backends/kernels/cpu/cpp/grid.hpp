// A grid cuts the keys into thousands of cells, in pieces of equal cells each.
#pragma once

#include <optional>
#include <span>
#include <utility>
#include <vector>

#include "cell_finder.hpp"
#include "truncated_keys.hpp"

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
    if constexpr (sizeof(Key) == 4) by_truncated_ = by_key_;
    else try_truncating();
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
    if (sizeof(Key) == 4 || !by_truncated_)
      return by_key_.template locate<4>(keys, count, cells, nothing);
    alignas(CACHE_LINE) int32_t truncated_keys[BLOCK];
    truncate_(keys, count + -count % 64, truncated_keys);
    by_truncated_->template locate<4>(truncated_keys, count, cells, nothing);
  }

  // The same for up to BLOCK values in memory. It returns how many are NaN, and asks for half as
  // many upcoming ones.
  QLS_INLINE size_t locate(const Reader<Key>& reader, size_t start, size_t count, uint16_t* cells,
                           Prefetcher& prefetcher) const {
    size_t nans;
    if (by_truncated_) {
      alignas(CACHE_LINE) int32_t truncated_keys[BLOCK];
      nans = truncate_.read(reader, start, count, truncated_keys);
      std::fill_n(truncated_keys + count, -count % 64, 0);
      by_truncated_->template locate<sizeof(Key)>(truncated_keys, count, cells, prefetcher);
    } else {
      alignas(CACHE_LINE) Key keys[BLOCK];
      nans = reader.read(start, count, keys);
      std::fill_n(keys + count, -count % 64, 0);
      by_key_.template locate<sizeof(Key)>(keys, count, cells, prefetcher);
    }
    return nans;
  }

 private:
  // Truncated keys will do if no cell starts within one.
  void try_truncating() {
    int shift = HIGH_HALVES;
    for (const Piece& piece : pieces_)
      shift = std::min({shift, std::countr_zero(uint64_t(piece.start)),
                        piece.cells > 1 ? int(piece.shift) : shift});
    const Key low = lowest_in(pieces_[0].cells == 1 && cells_ > 1), high = lowest_in(cells_ - 1);
    if (shift < KeyMap<Key>::finest_shift(low, high)) return;
    truncate_ = KeyMap<Key>(low, high, shift);
    std::vector<Piece> truncated_keys;
    for (const Piece& piece : pieces_)
      truncated_keys.push_back(
          {truncate_(piece.start), piece.cells > 1 ? piece.shift - shift : 0, piece.cells});
    by_truncated_.emplace(truncated_keys);
  }

  std::vector<Piece> pieces_;
  std::vector<size_t> firsts_;  // Each piece's first cell.
  size_t cells_ = 0;
  CellFinder<Key> by_key_;
  std::optional<CellFinder<int32_t>> by_truncated_;
  KeyMap<Key> truncate_;
};

}  // namespace qls
