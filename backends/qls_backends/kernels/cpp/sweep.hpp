// One pass over some tiles of the lanes, on several threads.
// Threads live for one call, so there is no pool for fork() to break.
#pragma once

#include <cfenv>
#include <chrono>
#include <deque>
#include <functional>
#include <system_error>
#include <thread>

#include "worker.hpp"

namespace qls {

// Some hosts, XLA among them, run their threads with subnormals read as zero.
class DefaultFloatEnvironment {
 public:
  DefaultFloatEnvironment() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~DefaultFloatEnvironment() { std::fesetenv(&saved_); }

 private:
  std::fenv_t saved_;
};

struct Tiles {
  const std::int64_t* starts;
  std::size_t count, length, lane_length;
};

// Returns false if `interrupted`, which the calling thread asks now and then, said so.
template <class T>
bool sweep(std::deque<Lane<T>>& lanes, const Tiles& tiles, std::size_t threads, Isa isa,
           const std::function<bool()>& interrupted) {
  using Clock = std::chrono::steady_clock;
  const DefaultFloatEnvironment environment;
  for (Lane<T>& lane : lanes) lane.prepare(isa);

  // Lanes that interleave in memory take turns on a stretch that stays in the cache.
  const std::size_t stretch = lanes.size() == 1 ? tiles.length : 2 * BLOCK;
  std::atomic<std::size_t> next_tile{0};
  std::atomic<bool> stopped{false};
  const auto work = [&](std::vector<Worker<T>>& workers, bool is_caller) {
    const DefaultFloatEnvironment thread_environment;
    auto last_asked = Clock::now();
    for (std::size_t tile; !stopped && (tile = next_tile++) < tiles.count;) {
      const auto first = static_cast<std::size_t>(tiles.starts[tile]);
      const std::size_t stop = std::min(first + tiles.length, tiles.lane_length);
      for (std::size_t start = first; start < stop; start += stretch)
        for (Worker<T>& worker : workers) worker.read(start, std::min(start + stretch, stop));
      if (is_caller && Clock::now() - last_asked > std::chrono::milliseconds(100)) {
        stopped = interrupted();
        last_asked = Clock::now();
      }
    }
    for (Worker<T>& worker : workers) worker.flush();
  };

  // Allocated here, so that running out of memory is an exception in the caller.
  std::vector<std::vector<Worker<T>>> teams(std::max<std::size_t>(1, std::min(threads, tiles.count)));
  for (auto& workers : teams) workers = std::vector<Worker<T>>(lanes.begin(), lanes.end());
  std::vector<std::thread> helpers;
  helpers.reserve(teams.size());
  try {
    for (std::size_t team = 1; team < teams.size(); ++team)
      helpers.emplace_back(work, std::ref(teams[team]), false);
  } catch (const std::system_error&) {
    // No more threads are to be had; those that started take all the tiles.
  }
  work(teams[0], true);
  for (std::thread& helper : helpers) helper.join();
  return !stopped;
}

}  // namespace qls
