// A grid cuts the keys into thousands of cells, in up to 32 pieces of equal cells each.
#pragma once

#include <span>
#include <vector>

#include "keys.hpp"
#include "tree.hpp"

namespace qls {

constexpr size_t MAX_PIECE_CELLS = 2048, MAX_CELLS = 32768;

// Its cells are 2^shift keys wide, but for the last, which reaches to the next piece.
struct Piece {
  int64_t start, shift, cells;
};

template <class Key>
class Grid {
 public:
  Grid() = default;

  // The first piece starts at the lowest key.
  explicit Grid(std::span<const Piece> pieces) : count_(pieces.size()) {
    for (size_t at = 0; at < RANGES; ++at) {
      const Piece& piece = pieces_[at] = pieces[std::min(at, count_ - 1)];
      if (at < count_) cells_ += piece.cells;
      first_[at] = cells_ - piece.cells;
      starts_[leaf_of(at)] = Key(piece.start);
      layouts_[leaf_of(at)] = Key(uint32_t(piece.shift | (piece.cells - 1) << 6 | first_[at] << 17));
    }
    tree_ = Tree<Key>([&](size_t at) { return Key(pieces_[at].start); });
  }

  size_t cells() const { return cells_; }

  Key lowest_in(size_t cell) const {
    const size_t at = std::upper_bound(first_, first_ + count_, cell) - first_ - 1;
    return Key(uint64_t(pieces_[at].start) + (uint64_t(cell - first_[at]) << pieces_[at].shift));
  }

  Key highest_in(size_t cell) const { return cell + 1 < cells_ ? lowest_in(cell + 1) - 1 : HIGHEST<Key>; }

  // Both arrays are padded to a multiple of 64.
  QLS_INLINE void locate(const Key* keys, size_t count, uint16_t* __restrict cells, Prefetcher prefetcher = {}) const {
    using Bits = Vector<Unsigned<Key>>;
    const Tree<Key> tree = tree_;
    for (size_t at = 0; at < count; at += TEAM * LANES<Key>) {
      prefetcher.advance<TEAM * LANES<Key>, sizeof(Key)>(at);
      const Team<Key> team = load_team(keys + at), leaves = tree.leaves(team);
      for (size_t one = 0; one < TEAM; ++one) {
        const Bits layout = Bits(lookup<RANGES>(layouts_, leaves[one])), last = layout >> 6 & (MAX_PIECE_CELLS - 1);
        const Bits within = (Bits(team[one]) - Bits(lookup<RANGES>(starts_, leaves[one]))) >> (layout & 63);
        store(cells + at + one * LANES<Key>, (layout >> 17) + (within < last ? within : last));
      }
    }
  }

 private:
  static QLS_INLINE void store(uint16_t* to, Vector<Unsigned<Key>> cells) {
    if constexpr (LANES<Key> == 1) {
      *to = uint16_t(cells);
    } else {
#ifdef __AVX2__
      typedef uint16_t Narrow __attribute__((vector_size(2 * LANES<Key>)));
      const Narrow narrow = __builtin_convertvector(cells, Narrow);
      std::memcpy(to, &narrow, sizeof narrow);
#endif
    }
  }

  Tree<Key> tree_;
  alignas(CACHE_LINE) Key starts_[RANGES] = {}, layouts_[RANGES] = {};
  Piece pieces_[RANGES] = {};
  size_t first_[RANGES] = {}, count_ = 0, cells_ = 0;
};

}  // namespace qls
