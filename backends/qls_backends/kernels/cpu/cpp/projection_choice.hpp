// Chooses the truncated keys that best tell the edges of some runs of cells apart.
#pragma once

#include <vector>

#include "grid.hpp"
#include "short_keys.hpp"

namespace qls {

struct Run {
  size_t first, last;  // Cells. An empty run, whose last is before its first, only parts two gaps.
};

template <class Key>
struct ProjectionChoice {
  KeyMap<Key> truncate;
  ShortKeyMap shorten;

  ProjectionChoice(const Grid<Key>& grid, const std::vector<Run>& runs) {
    const auto edge = [&](size_t cell) {  // The cells at the ends reach far beyond the data.
      return grid.lowest_in(std::min(std::max<size_t>(cell, 1), grid.cells() - 1));
    };
    truncate = KeyMap<Key>::between(edge(runs.front().first), edge(runs.back().last + 1));
    std::vector<int32_t> edges;
    for (const Run& run : runs)
      edges.insert(edges.end(), {truncate(edge(run.first)), truncate(edge(run.last + 1))});
    shorten = ShortKeyMap(edges);
  }
};

// Whether some truncated keys of the keys would let through only a few of the cells beside the
// runs.
template <class Key, class TruncatedOf>
bool tell_apart(const Grid<Key>& grid, const std::vector<Run>& runs, TruncatedOf truncate) {
  const size_t margin = grid.cells() / 1024 + 1;
  const auto at = [&](size_t cell) { return truncate(grid.lowest_in(cell)); };
  return std::ranges::all_of(runs, [&](const Run& run) {
    const size_t next = run.last + 1;
    return (run.first <= margin || at(run.first - margin) < at(run.first)) &&
           (next + margin >= grid.cells() ||
            truncate(grid.highest_in(run.last)) < at(next + margin));
  });
}

}  // namespace qls
