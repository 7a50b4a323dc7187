// Finds the cells of keys, in a way that suits the number of pieces.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "cuts.hpp"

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
    if (pieces.size() > RANGES) list(pieces);
    else pack(pieces);
  }

  // Both arrays are padded to a multiple of 64.
  template <size_t VALUE_SIZE>
  QLS_INLINE void locate(const Key* keys, size_t count, uint16_t* cells,
                         Prefetcher& prefetcher) const {
    if (has_few_) locate_among<FEW_PIECES, VALUE_SIZE>(keys, count, cells, prefetcher);
    else if (cuts_) locate_among_many(keys, count, cells);
    else locate_among<RANGES, VALUE_SIZE>(keys, count, cells, prefetcher);
  }

 private:
  // A layout packs a piece's number of cells less one, its first cell and its shift.
  static constexpr int FIRST_AT = std::countr_zero(MAX_PIECE_CELLS),
                       SHIFT_AT = FIRST_AT + std::countr_zero(MAX_CELLS);

  struct Listed {
    Unsigned<Key> start;
    uint16_t shift, first, last;
  };

  void list(std::span<const Piece> pieces) {
    std::vector<Key> starts;
    size_t first = 0;
    for (const auto& [start, shift, cells] : pieces) {
      starts.push_back(Key(start));
      listed_.push_back(
          {Unsigned<Key>(start), uint16_t(shift), uint16_t(first), uint16_t(cells - 1)});
      first += cells;
    }
    cuts_.emplace(std::span<const Key>(starts).subspan(1));
  }

  void locate_among_many(const Key* keys, size_t count, uint16_t* __restrict cells) const {
    alignas(CACHE_LINE) Key places[BLOCK];
    cuts_->place(keys, count, places);
    for_each_cell(places, count, [&](size_t at, size_t place) {
      const Listed& piece = listed_[place];
      const Unsigned<Key> within = (Unsigned<Key>(keys[at]) - piece.start) >> piece.shift;
      cells[at] = uint16_t(piece.first + std::min<Unsigned<Key>>(within, piece.last));
    });
  }

  void pack(std::span<const Piece> pieces) {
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
        store_narrowed<Unsigned<Key>>(
            cells + at + one * LANES<Key>,
            (layout >> FIRST_AT & (MAX_CELLS - 1)) + (within < last ? within : last));
      }
    }
    shared = prefetcher;
  }

  bool has_few_ = false;
  Tree<Key> tree_;
  alignas(CACHE_LINE) Key starts_[RANGES] = {}, layouts_[RANGES] = {};
  std::optional<Cuts<Key>> cuts_;  // For more pieces than the registers hold.
  std::vector<Listed> listed_;
};

}  // namespace qls
