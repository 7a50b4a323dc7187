// One thread's share of one lane: counts every value and collects those that the plan keeps.
#pragma once

#include <utility>

#include "count.hpp"
#include "lane.hpp"

namespace qls {

template <class T>
class Worker {
 public:
  explicit Worker(Lane<T>& lane)
      : lane_(lane),
        counters_(lane.counter_is_open.size()),
        buckets_(lane.edge_count + 1) {}

  void read(std::size_t start, std::size_t stop) {
    for (; start < stop; start += BLOCK) {
      const std::size_t count = std::min(BLOCK, stop - start);
      const T* x = lane_.data + static_cast<std::ptrdiff_t>(start) * lane_.stride;
      if (lane_.stride != 1 || count < BLOCK) x = gather(x, count);
      Prefetcher ahead{reinterpret_cast<std::size_t>(x) + PREFETCH_DISTANCE};
      locate(x, ahead);
      ahead.address += half_the_lines<T>(BLOCK) * CACHE_LINE;
      if (count == BLOCK && in_one_closed_cell()) {  // As most of a sorted sample is.
        ahead.fetch(half_the_lines<T>(BLOCK));
        counters_[cells_[0]] += BLOCK;
      } else if (count == BLOCK && lane_.sift) {
        sift(x, ahead);
      } else {
        tally(x, count, ahead);
      }
      if ((unflushed_ += count) >= FLUSH_EVERY) flush();
    }
  }

  // Adds this thread's counts to the lane's.
  void flush() {
    tally_passed(passed_count_);
    sort_into_buckets();
    const std::lock_guard<std::mutex> lock(lane_.counts_mutex);
    for (std::size_t cell = 0, cells = lane_.cells(); cell < cells; ++cell)
      lane_.cell_counts[cell] += std::exchange(counters_[cell], 0);
    for (std::size_t copy = 0; copy < TIE_COPIES * lane_.ties.size(); ++copy) {
      const auto& tie = lane_.ties[copy / TIE_COPIES];
      const std::int64_t count = std::exchange(counters_[lane_.tie_counter(0) + copy], 0);
      lane_.cell_counts[tie.cell] += count;
      buckets_[tie.bucket] += count;
    }
    if (lane_.sift) {
      const auto totals = std::exchange(closed_runs_, {}).totals();
      for (std::size_t run = 0; run < lane_.sieve->closed_starts.size(); ++run)
        lane_.cell_counts[lane_.sieve->closed_starts[run]] += totals[run];
    }
    for (std::size_t bucket = 0; bucket < buckets_.size(); ++bucket)
      lane_.bucket_counts[bucket] += std::exchange(buckets_[bucket], 0);
    unflushed_ = 0;
  }

 private:
  using Real = RealFor<T>;

  static constexpr std::size_t FLUSH_EVERY = std::size_t{1} << 30;  // Before 32 bits overflow.
  static constexpr std::size_t TIE_COPIES = Lane<T>::TIE_COPIES;
  static constexpr std::size_t PREFETCH_DISTANCE = 4096;

  const T* gather(const T* x, std::size_t count) {
    const std::ptrdiff_t stride = lane_.stride;
    for (std::size_t i = 0; i < count; ++i) gathered_[i] = x[static_cast<std::ptrdiff_t>(i) * stride];
    return gathered_;
  }

  // Fills cells_. A full block must be readable at x, however much of it counts.
  void locate(const T* x, Prefetcher ahead) {
    if constexpr (std::is_same_v<T, Real>) {
      lane_.locate(x, lane_.grid, cells_, ahead);
    } else {
      Real converted[BLOCK];
      std::transform(x, x + BLOCK, converted, [](T value) { return static_cast<Real>(value); });
      lane_.locate(converted, lane_.grid, cells_, ahead);
    }
  }

  void sift(const T* x, Prefetcher ahead) {
    Marks marks = lane_.sift(cells_, *lane_.sieve, closed_runs_, ahead);
    for (std::size_t tie = 0; lane_.unmark && tie < lane_.ties.size(); ++tie)
      counters_[lane_.tie_counter(tie)] += lane_.unmark(x, std::bit_cast<T>(lane_.tie_bits[tie]), marks);
    passed_count_ = static_cast<std::size_t>(lane_.copy_few(x, marks, passed_ + passed_count_) - passed_);
    if (passed_count_ >= BLOCK) tally_passed(BLOCK);
  }

  void tally_passed(std::size_t count) {
    const T* x = passed_ + (passed_count_ -= count);
    locate(x, {});
    tally(x, count, {});
  }

  void tally(const T* x, std::size_t count, Prefetcher ahead) {
    if (!lane_.ties.empty()) divert_ties(x);
    std::fill(cells_ + count, cells_ + BLOCK, static_cast<std::uint16_t>(lane_.padding_counter()));
    if (!lane_.any_open) return qls::count<T>(cells_, counters_.data(), ahead);
    const Marks marks = count_and_mark<T>(cells_, lane_.counter_is_open.data(), counters_.data(), ahead);
    opened_count_ = static_cast<std::size_t>(lane_.copy_many(x, marks, opened_ + opened_count_) - opened_);
    if (opened_count_ >= BLOCK) sort_into_buckets();
  }

  bool in_one_closed_cell() const {
    if (cells_[0] != cells_[BLOCK - 1] || lane_.open[cells_[0]]) return false;
    std::uint16_t differences = 0;
    for (const std::uint16_t cell : cells_) differences |= cell ^ cells_[0];
    return differences == 0;
  }

  void divert_ties(const T* x) {
    const Bits<T>* tie_bits = lane_.tie_bits.data();
    const std::uint16_t* tie_in_cell = lane_.tie_in_cell.data();
    const auto first = static_cast<std::uint16_t>(lane_.tie_counter(0));
    std::uint16_t diverted[BLOCK], tied[BLOCK];
#pragma GCC unroll 8
    for (std::size_t i = 0; i < BLOCK; ++i) {
      diverted[i] = tie_in_cell[cells_[i]];
      tied[i] = to_bits(x[i]) == tie_bits[diverted[i]];
    }
    for (std::uint16_t i = 0; i < BLOCK; ++i) {  // Apart, so that it compiles without branches.
      const auto counter = static_cast<std::uint16_t>(first + diverted[i] * TIE_COPIES + i % TIE_COPIES);
      cells_[i] ^= static_cast<std::uint16_t>(-tied[i] & (cells_[i] ^ counter));
    }
  }

  void sort_into_buckets() {
    const std::size_t count = std::exchange(opened_count_, 0);
    if (lane_.edge_count == 0) {
      buckets_[0] += static_cast<std::int64_t>(count);
      if (lane_.keep[0]) lane_.append(opened_, count);
      return;
    }
    // All the binary searches advance together, so that their loads overlap.
    std::uint64_t keys[2 * BLOCK];
    std::size_t base[2 * BLOCK] = {};
    std::transform(opened_, opened_ + count, keys, to_key<T>);
    for (std::size_t left = lane_.edge_count; left > 1; left -= left / 2)
      for (std::size_t i = 0, half = left / 2; i < count; ++i)
        base[i] += half * (lane_.edges[base[i] + half] <= keys[i]);
    std::size_t kept = 0;
    for (std::size_t i = 0; i < count; ++i) {
      const std::size_t bucket = base[i] + (lane_.edges[base[i]] <= keys[i]);
      ++buckets_[bucket];
      opened_[kept] = opened_[i];
      kept += lane_.keep[bucket];
    }
    lane_.append(opened_, kept);
  }

  Lane<T>& lane_;
  std::vector<std::uint32_t> counters_;
  std::vector<std::int64_t> buckets_;
  BitCounts closed_runs_;
  std::size_t unflushed_ = 0, passed_count_ = 0, opened_count_ = 0;
  alignas(CACHE_LINE) std::uint16_t cells_[BLOCK];
  alignas(CACHE_LINE) T gathered_[BLOCK] = {};
  T passed_[2 * BLOCK + SPILL] = {};  // Through the sieve, not yet counted.
  T opened_[2 * BLOCK + SPILL];       // In open cells, not yet in buckets.
};

}  // namespace qls
