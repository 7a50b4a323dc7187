// One thread's share of a pass over a long sample: count by cell, and keep what is in some.
#pragma once

#include <atomic>
#include <optional>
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
    for (; start < stop; start += BLOCK) {
      const size_t count = std::min(BLOCK, stop - start);
      if (count < BLOCK) std::fill_n(keys, BLOCK, 0);
      nans_ += reader_.read(start, count, keys);
      const Prefetcher prefetcher = reader_.from(start + AHEAD < stop ? start + AHEAD : following + start + AHEAD - stop);
      if (!sieve_ || count < BLOCK || rest_) {
        rest_ -= rest_ > 0;
        tally(keys, count, prefetcher);
        continue;
      }
      const size_t before = waiting_;
      waiting_ = sieve_->filter(keys, passed_ + waiting_, prefetcher) - passed_;
      if (waiting_ - before > BLOCK / 2) rest_ = 31;  // It is not paying its way.
      if (waiting_ >= BLOCK / 2) tally_waiting();
    }
  }

  // Returns the number of NaNs, which are also counted as the highest key.
  size_t finish(int64_t* cells, std::vector<Tie>& ties) {
    tally_waiting();
    collection_.append(kept_, kept_size_);
    for (size_t cell = 0; cell < counts_.size(); ++cell) cells[cell] += counts_[cell] & ~KEPT;
    if (sieve_) sieve_->add_counts_to(cells);
    std::ranges::copy_if(ties_, std::back_inserter(ties), &Tie::count);
    return nans_;
  }

 private:
  static constexpr uint32_t KEPT = 1u << 31;  // In a count, so that one load gives both.

  void tally_waiting() {
    for (size_t at = 0; at < waiting_; at += BLOCK) tally(passed_ + at, std::min(BLOCK, waiting_ - at), {});
    waiting_ = 0;
  }

  void tally(const Key* keys, size_t count, Prefetcher prefetcher) {
    alignas(CACHE_LINE) uint16_t cells[BLOCK], chosen[BLOCK];
    grid_.locate(keys, count, cells, prefetcher);
    uint32_t* __restrict counts = counts_.data();
    size_t found = 0;
    if (!keeps_) {
#pragma GCC unroll 8
      for (size_t at = 0; at < count; ++at) ++counts[cells[at]];
    } else {
#pragma GCC unroll 8
      for (size_t at = 0; at < count; ++at) chosen[found] = uint16_t(at), found += ++counts[cells[at]] >> 31;
    }
    size_t size = kept_size_;
    for (size_t at = 0; at < found; ++at) {
      const Key key = keys[chosen[at]];
      Tie& tie = ties_[cells[chosen[at]]];
      if (!tie.count) tie.key = key;
      const bool same = key == tie.key;
      tie.count += same;
      kept_[size] = key, size += !same;
    }
    if (size >= BLOCK) collection_.append(kept_, size), size = 0;
    kept_size_ = size;
  }

  Reader<Key> reader_;
  const Grid<Key>& grid_;
  Collection<Key>& collection_;
  std::optional<Sieve<Key>> sieve_;
  std::vector<uint32_t> counts_;
  std::vector<Tie> ties_;
  alignas(CACHE_LINE) Key passed_[2 * BLOCK] = {}, kept_[2 * BLOCK];
  size_t waiting_ = 0, kept_size_ = 0, nans_ = 0, rest_ = 0;
  bool keeps_ = false;
};

}  // namespace qls
