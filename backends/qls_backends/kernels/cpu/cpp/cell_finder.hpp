// Finds the cells of keys, in a way that suits the number of pieces.
#pragma once

#include <optional>
#include <span>

#include "piece_table.hpp"
#include "tree.hpp"

namespace qls {

constexpr size_t MAX_PIECE_CELLS = 4096, MAX_CELLS = 32768;
constexpr size_t FEW_PIECES = 8;  // With AVX2, so few are three times as quick to tell apart.

template <class Key>
class CellFinder {
 public:
  CellFinder() = default;

  explicit CellFinder(std::span<const Piece> pieces) : has_few_(pieces.size() <= FEW_PIECES) {
    if (pieces.size() > MOST_IN_REGISTERS) table_.emplace(pieces);
    else pack(pieces);
  }

  // Both arrays are padded to a multiple of 64.
  template <size_t VALUE_SIZE>
  QLS_INLINE void locate(const Key* keys, size_t count, uint16_t* cells,
                         Prefetcher& prefetcher) const {
    if (has_few_) locate_among<FEW_PIECES, VALUE_SIZE>(keys, count, cells, prefetcher);
    else if (table_) table_->locate(keys, count, cells);
    else locate_among<RANGES, VALUE_SIZE>(keys, count, cells, prefetcher);
  }

 private:
  // A layout packs a piece's number of cells less one, its first cell and its shift.
  static constexpr int FIRST_AT = std::countr_zero(MAX_PIECE_CELLS),
                       SHIFT_AT = FIRST_AT + std::countr_zero(MAX_CELLS);

  // With few lanes, more would take too many lookups.
  static constexpr size_t MOST_IN_REGISTERS = LANES<Key> < 8 ? FEW_PIECES : RANGES;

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
  std::optional<PieceTable<Key>> table_;
};

}  // namespace qls
