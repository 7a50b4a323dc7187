// Chooses the prefilter that carries out a plan the fastest.
#pragma once

#include <memory>
#include <vector>

#include "prefilter.hpp"
#ifdef QLS_PREFILTERS_BYTES
#include "byte_prefilter.hpp"
#elif defined(__AVX512BW__)
#include "short_prefilter.hpp"
#endif

namespace qls {

// What to do with a cell's keys. Those of a SKIP cell may be counted in another of the same gap.
enum Action : std::uint8_t { SKIP, COUNT, KEEP };

#ifdef QLS_PREFILTERS_BYTES
constexpr size_t CHEAP_RUNS = 64;
#else
constexpr size_t CHEAP_RUNS = 32;
#endif

// Returns the runs of cells that are to pass. Those that are only counted need not, if an empty
// run on each side makes each a gap of its own.
inline std::vector<Run> runs_of(std::span<const std::uint8_t> actions, Action least_to_pass) {
  std::vector<Run> runs;
  for (size_t cell = 0; cell < actions.size(); ++cell) {
    const bool touches = !runs.empty() && runs.back().last + 1 == cell;
    if (cell && !touches && (actions[cell] != SKIP || actions[cell - 1] != SKIP))
      runs.push_back({cell, cell - 1});
    if (actions[cell] < least_to_pass) continue;
    if (cell) runs.back().last = cell;
    else runs.push_back({0, 0});
  }
  return runs;
}

// Returns nothing if counting every cell would be faster.
template <class Key>
std::unique_ptr<Prefilter<Key>> make_prefilter(const Grid<Key>& grid, const std::uint8_t* actions) {
  if (LANES<Key> == 1) return nullptr;
  std::vector<Run> runs = runs_of({actions, grid.cells()}, KEEP);
  if (runs.size() >= CHEAP_RUNS) runs = runs_of({actions, grid.cells()}, COUNT);
  if (runs.empty() || runs[0].last - runs[0].first + 1 == grid.cells()) return nullptr;
  const ProjectionChoice<Key> choice(grid, runs);
#ifdef QLS_PREFILTERS_BYTES
  if (runs.size() >= 128) return nullptr;
  if (const ShortProjection<Key> projection{choice}; tell_apart(grid, runs, projection))
    return make_byte_prefilter(grid, runs, projection);
  if constexpr (sizeof(Key) == 8)  // Narrower keys are their own truncated keys.
    if (runs.size() >= 32 || !tell_apart(grid, runs, choice.truncate))
      return make_byte_prefilter(grid, runs, WholeProjection{});
#elif defined(__AVX512BW__)
  const auto shortened = [&](Key key) { return choice.shorten(choice.truncate(key)); };
  if (runs.size() < 128 && tell_apart(grid, runs, shortened))
    return make_short_prefilter(grid, runs, choice);
#endif
  if (runs.size() < 32)
    return std::make_unique<TreePrefilter<Key, 32>>(grid, runs, choice.truncate);
#if defined(__AVX512F__)
  if (runs.size() < 128)
    return std::make_unique<TreePrefilter<Key, 128>>(grid, runs, choice.truncate);
#endif
  return nullptr;
}

}  // namespace qls
