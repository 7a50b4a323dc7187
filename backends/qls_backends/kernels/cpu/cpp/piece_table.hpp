// Finds cells among more pieces than the registers hold. A key's short image leads through a table
// to a few pieces, and halving does the rest.
#pragma once

#include <span>
#include <vector>

#include "short_images.hpp"

namespace qls {

// Its cells are 2^shift keys wide, but for the last, which reaches to the next piece.
struct Piece {
  int64_t start, shift, cells;
};

template <class Key>
class PieceTable {
 public:
  // There are two pieces or more.
  explicit PieceTable(std::span<const Piece> pieces)
      : image_of_(ImageMap<Key>::between(Key(pieces[1].start), Key(pieces.back().start))) {
    std::vector<int32_t> edges;
    for (const Piece& piece : pieces.subspan(1)) edges.push_back(image_of_(Key(piece.start)));
    shorten_ = ShortImageMap(edges);
    size_t first = 0;
    for (const auto& [start, shift, cells] : pieces) {
      listed_.push_back({Key(start), uint32_t(shift), uint16_t(first), uint16_t(cells - 1)});
      first += cells;
    }
    size_t sharing = 0, most = 0;
    for (size_t before = 0; before < edges.size(); ++before) {
      const size_t slot = slot_of(edges[before]);
      sharing = slot < earliest_.size() ? sharing + 1 : 1;
      most = std::max(most, sharing);
      earliest_.resize(slot + 1, uint16_t(before));
    }
    earliest_.resize(SLOTS, uint16_t(edges.size()));
    first_step_ = std::max<size_t>(2, std::bit_floor(most));
    listed_.resize(pieces.size() + 2 * first_step_, Listed(listed_.back()));
  }

  // Both arrays are padded to a multiple of 64.
  void locate(const Key* keys, size_t count, uint16_t* __restrict cells) const {
    alignas(CACHE_LINE) int32_t slots[BLOCK];
    image_of_(keys, count + -count % 64, slots);
    for (size_t at = 0; at < count; at += LANES<int32_t>)
      store(slots + at, slot_of(load(slots + at)));
    if (first_step_ == 2) finish<2>(keys, slots, count, cells);
    else finish<0>(keys, slots, count, cells);
  }

 private:
  static constexpr int DROPPED = 3;  // Bits of a short image.
  static constexpr size_t SLOTS = 1 << (16 - DROPPED);

  struct Listed {
    Key start;
    uint32_t shift;
    uint16_t first, last;
  };

  template <class Image>
  QLS_INLINE Image slot_of(Image image) const {
    return (shorten_(image) + 0x8000) >> DROPPED;
  }

  // A first step that is known unrolls the halving.
  template <size_t FIRST_STEP>
  void finish(const Key* keys, const int32_t* slots, size_t count,
              uint16_t* __restrict cells) const {
    const Listed* const listed = listed_.data();
    const uint16_t* const earliest = earliest_.data();
    const size_t first_step = FIRST_STEP ? FIRST_STEP : first_step_;
    for (size_t at = 0; at < count; ++at) {
      const Key key = keys[at];
      const Listed* piece = listed + earliest[slots[at]];
      for (size_t step = first_step; step; step /= 2)
        piece += step * opaque(size_t(key >= piece[step].start));
      const auto within = (Unsigned<Key>(key) - Unsigned<Key>(piece->start)) >> piece->shift;
      cells[at] = uint16_t(piece->first + std::min<Unsigned<Key>>(within, piece->last));
    }
  }

  ImageMap<Key> image_of_;
  ShortImageMap shorten_;
  std::vector<uint16_t> earliest_;  // The first piece that a slot's keys can be in.
  std::vector<Listed> listed_;      // The last is repeated, so that no step passes the end.
  size_t first_step_;
};

}  // namespace qls
