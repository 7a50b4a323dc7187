// One sample's plan and tally, shared by the threads. selection/plan.py defines both.
#pragma once

#include <algorithm>
#include <atomic>
#include <mutex>

#include "grid.hpp"
#include "keys.hpp"
#include "marks.hpp"
#include "sieve.hpp"

namespace qls {

template <class T>
using RealFor = std::conditional_t<std::is_same_v<T, float>, float, double>;

template <class T>
struct Lane {
  using Real = RealFor<T>;

  const T* data;
  std::ptrdiff_t stride;

  Grid<Real> grid;
  const bool* open;
  const std::uint64_t* edges;
  std::size_t edge_count;
  const bool* keep;
  bool exact;

  std::int64_t* cell_counts;
  std::int64_t* bucket_counts;
  std::mutex counts_mutex;
  T* kept;
  std::size_t capacity;
  std::atomic<std::size_t> kept_count{0};  // Goes past the capacity on overflow.

  // A bucket of one value that is only counted. It may hold most of the sample, so it
  // gets counters of its own and skips the search among the edges.
  struct Tie {
    std::size_t cell, bucket;
  };
  std::vector<Tie> ties;
  std::vector<Bits<T>> tie_bits;
  std::vector<std::uint16_t> tie_in_cell;
  // Increments of one address wait for each other, so a tie spreads over several.
  static constexpr std::size_t TIE_COPIES = 8;
  static constexpr std::size_t FEW_TIES = 12;  // As in selection/first_pass.py.
  // The counters are the cells', one for padding, and then the ties'.
  std::vector<std::uint8_t> counter_is_open;

  Locate<Real> locate = nullptr;
  Copy<T> copy_many = nullptr, copy_few = nullptr;
  bool any_open = false;
  std::optional<Sieve> sieve;
  Sift sift = nullptr;
  Unmark<T> unmark = nullptr;  // Set if the ties are few enough to compare with one by one.

  std::size_t cells() const { return grid.nan_cell + std::size_t{1}; }
  std::size_t padding_counter() const { return cells(); }
  std::size_t tie_counter(std::size_t tie) const { return cells() + 1 + TIE_COPIES * tie; }

  void prepare(Isa isa) {
    locate = choose_locate(isa, grid);
    copy_many = choose_copy<T, 8>(isa);
    copy_few = choose_copy<T, 3>(isa);
    any_open = std::find(open, open + cells(), true) != open + cells();
    find_ties();
    counter_is_open.assign(open, open + cells());
    counter_is_open.resize(tie_counter(ties.size()));
    if (!exact) sieve = build_sieve(open, cells());
    if (sieve) sift = choose_sift<T>(isa, *sieve);
    if (ties.size() <= FEW_TIES) unmark = choose_unmark<T>(isa);
  }

  void append(const T* values, std::size_t size) {
    const std::size_t start = kept_count.fetch_add(size, std::memory_order_relaxed);
    if (start + size <= capacity) std::copy_n(values, size, kept + start);
  }

 private:
  void find_ties() {
    std::uint16_t cell[BLOCK];
    Real block[BLOCK] = {};
    for (std::size_t bucket = 1; bucket < edge_count && tie_counter(ties.size() + 1) <= 65536; ++bucket) {
      if (keep[bucket] || edges[bucket] - edges[bucket - 1] != 1) continue;
      const T value = from_key<T>(edges[bucket - 1]);
      block[0] = static_cast<Real>(value);
      locate(block, grid, cell, {});
      if (to_key(value) != edges[bucket - 1]) continue;  // The key of -0.0, which nothing has.
      if (!open[cell[0]] || (!ties.empty() && ties.back().cell == cell[0])) continue;
      ties.push_back({cell[0], bucket});
      tie_bits.push_back(to_bits(value));
    }
    // A cell with no tie points at the first, which none of its values can equal.
    if (!ties.empty()) tie_in_cell.resize(cells());
    for (std::size_t tie = 0; tie < ties.size(); ++tie)
      tie_in_cell[ties[tie].cell] = static_cast<std::uint16_t>(tie);
  }
};

}  // namespace qls
