// One thread's share of a pass over a long sample: count by cell, and keep what is in some.
#pragma once

#include <atomic>
#include <optional>
#include <utility>
#include <vector>

#include "sieve.hpp"

namespace qls {

// What to do with a cell's keys. Those of a SKIP cell may be counted in another of the same gap.
enum Action : std::uint8_t { SKIP, COUNT, KEEP };

// Where all threads put the keys that they keep. The size goes on growing once it is full.
template <class Key>
struct Collection {
  Key* keys;
  size_t capacity;
  std::atomic<size_t> size = 0;

  void append(const Key* more, size_t count) {
    const size_t at = size.fetch_add(count);
    if (at + count <= capacity) std::copy_n(more, count, keys + at);
  }
};

template <class Key>
class Sweep {
 public:
  // The first key in a kept cell is only counted, however often it comes, so ties take no room.
  struct Tie {
    Key key;
    uint32_t count;
  };

  Sweep(const Reader<Key>& reader, const Grid<Key>& grid, const std::uint8_t* actions, Collection<Key>& collection)
      : reader_(reader), grid_(grid), collection_(collection), counts_(grid.cells()) {
    std::vector<Run> runs;
    for (size_t cell = 0; cell < grid.cells(); ++cell) {
      if (actions[cell] == KEEP) counts_[cell] = KEPT, keeps_ = true;
      if (actions[cell] == SKIP) continue;
      if (runs.empty() || runs.back().last + 1 < cell) runs.push_back({cell, cell});
      runs.back().last = cell;
    }
    if (keeps_) ties_.resize(grid.cells());
    if (!runs.empty() && runs.size() < RANGES) sieve_.emplace(grid, runs);
  }

  // `following` is where the next call will start. All calls together take under 2^31 values.
  void take(size_t start, size_t stop, size_t following) {
    alignas(CACHE_LINE) Key keys[BLOCK];
    int32_t positions[2 * BLOCK];
    size_t listed = 0;
    const size_t origin = start;
    for (; start < stop; start += BLOCK) {
      const size_t count = std::min(BLOCK, stop - start);
      const Prefetcher prefetcher = reader_.from(start + AHEAD < stop ? start + AHEAD : following + start + AHEAD - stop);
      if (!sieve_ || count < BLOCK || rest_) {
        rest_ -= rest_ > 0;
        if (count < BLOCK) std::fill_n(keys, BLOCK, 0);
        nans_ += reader_.read(start, count, keys);
        tally(keys, count, prefetcher);
        continue;
      }
      const size_t passed = sieve_->filter(reader_, origin, start, positions + listed, nans_, prefetcher);
      if (passed > BLOCK / 2) rest_ = 31;  // It is not paying its way.
      if ((listed += passed) >= BLOCK / 4) tally_listed(origin, positions, std::exchange(listed, 0));
    }
    tally_listed(origin, positions, listed);
  }

  // Returns the number of NaNs, which are also counted as the highest key.
  size_t finish(int64_t* cells, std::vector<Tie>& ties) {
    collection_.append(kept_, kept_size_);
    for (size_t cell = 0; cell < counts_.size(); ++cell) cells[cell] += counts_[cell] & ~KEPT;
    if (sieve_) sieve_->add_counts_to(cells);
    for (const Tie& tie : ties_)
      if (tie.count == 1) collection_.append(&tie.key, 1);
      else if (tie.count) ties.push_back(tie);
    return nans_;
  }

 private:
  static constexpr uint32_t KEPT = 1u << 31;  // In a count, so that one load gives both.

  // As in sorted data, whose increments would each wait for the one before.
  static bool is_one_cell(const uint16_t* cells, size_t count) {
    if (cells[0] != cells[count - 1]) return false;
    uint16_t differences = 0;
    for (size_t at = 0; at < count; ++at) differences |= cells[at] ^ cells[0];
    return !differences;
  }

  void tally_listed(size_t origin, const int32_t* positions, size_t count) {
    for (size_t at = 0; at < count; at += BLOCK) {
      reader_.gather(origin, positions + at, std::min(BLOCK, count - at), passed_);
      tally(passed_, std::min(BLOCK, count - at), {});
    }
  }

  void tally(const Key* keys, size_t count, Prefetcher prefetcher) {
    alignas(CACHE_LINE) uint16_t cells[BLOCK];
    grid_.locate(keys, count, cells, prefetcher);
    uint32_t* __restrict counts = counts_.data();
    if (is_one_cell(cells, count) && !(counts[cells[0]] & KEPT)) {
      counts[cells[0]] += uint32_t(count);
      return;
    }
    if (!keeps_) return for_each_cell(cells, count, [&](size_t, size_t cell) { ++counts[cell]; });
    size_t size = kept_size_;
    Tie* __restrict ties = ties_.data();
    for_each_cell(cells, count, [&](size_t at, size_t cell) {
      if (!(++counts[cell] & KEPT)) return;
      Tie& tie = ties[cell];
      if (!tie.count) tie.key = keys[at];
      if (keys[at] == tie.key) ++tie.count;
      else kept_[size++] = keys[at];
    });
    if (size >= BLOCK) collection_.append(kept_, size), size = 0;
    kept_size_ = size;
  }

  Reader<Key> reader_;
  const Grid<Key>& grid_;
  Collection<Key>& collection_;
  std::optional<Sieve<Key>> sieve_;
  std::vector<uint32_t> counts_;
  std::vector<Tie> ties_;
  alignas(CACHE_LINE) Key passed_[BLOCK] = {}, kept_[2 * BLOCK];
  size_t kept_size_ = 0, nans_ = 0, rest_ = 0;
  bool keeps_ = false;
};

}  // namespace qls
