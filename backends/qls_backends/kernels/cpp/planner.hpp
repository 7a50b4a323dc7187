// Fits a grid to a sorted sample, so that its cells hold similar shares of the data.
//
// The stretch of the sample that equal cells would crowd most is split, again and again, at a
// gap that is wide and near its middle. That separates signs, clusters, magnitudes and ties.
#pragma once

#include <span>
#include <vector>

#include "grid.hpp"

namespace qls {

template <class Key>
class Planner {
 public:
  explicit Planner(std::span<const Key> sample) : sample_(sample) {}

  std::vector<Piece> pieces(size_t cells) const {
    std::vector<Piece> pieces{{LOWEST<Key>, 0, 1}};
    if (sample_.empty()) return pieces;
    if (sample_[0] == LOWEST<Key>) pieces.clear();
    for (const Stretch& stretch : stretches()) pieces.push_back(piece_for(stretch, cells));
    return pieces;
  }

 private:
  struct Stretch {
    size_t begin, end;
    int64_t crowding;
  };

  uint64_t distance(size_t from, size_t to) const { return uint64_t(sample_[to]) - uint64_t(sample_[from]); }

  std::vector<Stretch> stretches() const {
    std::vector<Stretch> found{measured(0, sample_.size())};
    while (found.size() < RANGES - 1) {
      const auto worst = std::ranges::max_element(found, {}, &Stretch::crowding);
      if (worst->crowding <= 0) break;
      const size_t middle = best_split(*worst), end = worst->end;
      *worst = measured(worst->begin, middle);
      found.insert(worst + 1, measured(middle, end));
    }
    return found;
  }

  // Counts the pairs of values that would share a cell, if there were a few cells for each.
  Stretch measured(size_t begin, size_t end) const {
    const uint64_t span = distance(begin, end - 1);
    const int shift = std::bit_width(span / (4 * (end - begin)));
    int64_t pairs = 0, run = 0;
    for (size_t at = begin + 1; at < end && shift; ++at) {
      run = distance(begin, at) >> shift == distance(begin, at - 1) >> shift ? run + 1 : 0;
      pairs += run;
    }
    return {begin, end, pairs};
  }

  size_t best_split(const Stretch& stretch) const {
    size_t best = stretch.begin + 1;
    double best_merit = 0;
    for (size_t at = best; at < stretch.end; ++at) {
      const double merit = double(distance(at - 1, at)) * double(std::min(at - stretch.begin, stretch.end - at));
      if (merit > best_merit) best_merit = merit, best = at;
    }
    return best;
  }

  Piece piece_for(const Stretch& stretch, size_t total_cells) const {
    const Key start = sample_[stretch.begin];
    const uint64_t room = uint64_t(stretch.end < sample_.size() ? sample_[stretch.end] - 1 : HIGHEST<Key>) - uint64_t(start);
    uint64_t span = distance(stretch.begin, stretch.end - 1);
    if (room / 2 <= span) span = room;  // A short gap is covered too, and a long one gets one cell.
    const size_t share = 3 * total_cells * (stretch.end - stretch.begin) / (2 * sample_.size());
    const int shift = std::bit_width(span / std::clamp<size_t>(share, 4, MAX_PIECE_CELLS - 1));
    const uint64_t last = span >> shift;
    return {start, shift, int64_t(last + 1 + (last < room >> shift))};
  }

  std::span<const Key> sample_;
};

}  // namespace qls
