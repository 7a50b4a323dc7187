// Chooses the images that best tell the edges of some runs of cells apart.
#pragma once

#include <vector>

#include "fold.hpp"
#include "grid.hpp"

namespace qls {

struct Run {
  size_t first, last;  // Cells.
};

template <class Key>
struct Optics {
  Lens<Key> lens;
  Fold fold;

  Optics(const Grid<Key>& grid, const std::vector<Run>& runs) {
    const auto edge = [&](size_t cell) {  // The cells at the ends reach far beyond the data.
      return grid.lowest_in(std::min(std::max<size_t>(cell, 1), grid.cells() - 1));
    };
    lens = Lens<Key>::between(edge(runs.front().first), edge(runs.back().last + 1));
    std::vector<int32_t> edges;
    for (const Run& run : runs)
      edges.insert(edges.end(), {lens(edge(run.first)), lens(edge(run.last + 1))});
    fold = Fold(edges);
  }

  int16_t folded(Key key) const { return fold(lens(key)); }

  // Whether folded images would let through only a small share of the cells beside the runs.
  bool can_fold(const Grid<Key>& grid, const std::vector<Run>& runs) const {
    const size_t margin = grid.cells() / 1024 + 1;
    const auto at = [&](size_t cell) { return folded(grid.lowest_in(cell)); };
    return std::ranges::all_of(runs, [&](const Run& run) {
      const size_t next = run.last + 1;
      return (run.first <= margin || at(run.first - margin) < at(run.first)) &&
             (next + margin >= grid.cells() ||
              folded(grid.highest_in(run.last)) < at(next + margin));
    });
  }
};

}  // namespace qls
