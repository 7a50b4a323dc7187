// Fits a grid to a sorted sample, so that its cells hold similar shares of the data.
//
// The stretch of the sample that equal cells would crowd most is split, again and again, at a
// gap that is wide and near its middle. That separates signs, clusters and magnitudes.
#pragma once

#include <span>
#include <vector>

#include "grid.hpp"

namespace qls {

template <class Key>
class Planner {
 public:
  // It aims at so many cells.
  Planner(std::span<const Key> sample, size_t cells)
      : sample_(sample.begin(), sample.end()), cells_(cells) {
    if (sizeof(Key) == 4 || sample.empty()) return;
    // Cells that start on whole truncated keys are found twice as fast.
    const int finest =
        std::min(KeyMap<Key>::finest_shift(sample.front(), sample.back()) + 2, HIGH_HALVES);
    grain_ = tells_apart(HIGH_HALVES) ? HIGH_HALVES : tells_apart(finest) ? finest : 0;
    if (distance(0, sample.size() - 1) >> 28 == 0) grain_ = 0;
    for (Key& key : sample_) key = Key(int64_t(key) >> grain_ << grain_);
  }

  std::vector<Piece> pieces() const {
    std::vector<Piece> pieces{{LOWEST<Key>, 0, 1}};
    if (sample_.empty()) return pieces;
    if (sample_[0] == LOWEST<Key>) pieces.clear();
    for (const Stretch& stretch : stretches()) pieces.push_back(piece_for(stretch));
    return pieces;
  }

 private:
  static constexpr size_t MOST_PIECES = 512;

  struct Stretch {
    size_t begin, end;
    int64_t crowding;
  };

  uint64_t distance(size_t from, size_t to) const {
    return uint64_t(sample_[to]) - uint64_t(sample_[from]);
  }

  // Whether no more pairs of unequal keys agree without their low bits than would share a cell
  // anyway.
  bool tells_apart(int bits) const {
    size_t pairs = 0, run = 0, tied = 0;
    for (size_t at = 1; at < sample_.size(); ++at) {
      run = int64_t(sample_[at]) >> bits == int64_t(sample_[at - 1]) >> bits ? run + 1 : 0;
      tied = sample_[at] == sample_[at - 1] ? tied + 1 : 0;
      pairs += run - tied;
    }
    return 2 * cells_ * pairs <= sample_.size() * sample_.size();
  }

  std::vector<Stretch> stretches() const {
    std::vector<Stretch> found{measured(0, sample_.size())};
    while (found.size() < MOST_PIECES - 1 && !suffice(found)) {
      const auto worst = std::ranges::max_element(found, {}, &Stretch::crowding);
      if (worst->crowding <= 0) break;
      const size_t middle = best_split(*worst), end = worst->end;
      *worst = measured(worst->begin, middle);
      found.insert(worst + 1, measured(middle, end));
    }
    return found;
  }

  // Only some numbers of pieces are worth stopping at. They may be three times as crowded as
  // uniform keys. Past the registers' reach, only cells with 1/300 of the data repay going on.
  bool suffice(const std::vector<Stretch>& found) const {
    const size_t pieces = found.size() + 1;
    if (pieces != FEW_PIECES && (pieces < RANGES || !std::has_single_bit(pieces))) return false;
    if (2 * cells_ > pieces * MAX_PIECE_CELLS) return false;
    double crowding = 0, uniform = 0;
    for (const Stretch& stretch : found) {
      const size_t size = stretch.end - stretch.begin;
      crowding += double(stretch.crowding);
      uniform += 0.7 * double(size * size) / double(std::min(4 * size, share_of(size)));
    }
    const double pairs = double(sample_.size() * sample_.size()) / 2;
    return crowding <= (pieces == RANGES ? std::max(16 * uniform, pairs / 300) : 3 * uniform);
  }

  // Returns how many cells a stretch of so many keys gets.
  size_t share_of(size_t size) const {
    return std::clamp<size_t>(3 * cells_ * size / (2 * sample_.size()), 4, MAX_PIECE_CELLS - 1);
  }

  // Counts the pairs of unequal keys that would share a cell. Few keys show that only if there
  // are no more than a few cells for each.
  Stretch measured(size_t begin, size_t end) const {
    const int shift = std::max<int>(piece_for({begin, end, 0}).shift,
                                    std::bit_width(distance(begin, end - 1) / (4 * (end - begin))));
    int64_t pairs = 0, in_cell = 0, tied = 0;
    for (size_t at = begin + 1; at < end && shift; ++at) {
      in_cell = distance(begin, at) >> shift == distance(begin, at - 1) >> shift ? in_cell + 1 : 0;
      tied = sample_[at] == sample_[at - 1] ? tied + 1 : 0;
      pairs += in_cell - tied;
    }
    return {begin, end, pairs};
  }

  size_t best_split(const Stretch& stretch) const {
    size_t best = stretch.begin + 1;
    double best_merit = 0;
    for (size_t at = best; at < stretch.end; ++at) {
      const double merit =
          double(distance(at - 1, at)) * double(std::min(at - stretch.begin, stretch.end - at));
      if (merit > best_merit) best_merit = merit, best = at;
    }
    return best;
  }

  Piece piece_for(const Stretch& stretch) const {
    const Key start = sample_[stretch.begin];
    const uint64_t room =
        uint64_t(stretch.end < sample_.size() ? sample_[stretch.end] - 1 : HIGHEST<Key>) -
        uint64_t(start);
    uint64_t span = distance(stretch.begin, stretch.end - 1);
    const size_t size = stretch.end - stretch.begin, share = share_of(size);
    // The gap to the next piece holds about one key's worth of the data. It gets a single cell
    // only if covering it would crowd the others more.
    if (size == 1 ? stretch.end < sample_.size() : room / (2 + 2 * share / (size * size)) <= span)
      span = room;
    const int shift = std::max<int>(grain_, std::bit_width(span / share));
    const uint64_t last = span >> shift;
    return {start, shift, int64_t(last + 1 + (last < room >> shift))};
  }

  std::vector<Key> sample_;
  size_t cells_;
  int grain_ = 0;  // The low bits of the keys, which no cell tells apart.
};

}  // namespace qls
