// Chooses the images that tell the edges of some runs of cells apart, at the least cost.
//
// In tight clusters no bits of the keys will do. Then a key's image is the number of its cell.
#pragma once

#include <vector>

#include "grid.hpp"
#include "short_images.hpp"

namespace qls {

struct Run {
  size_t first, last;  // Cells. An empty run, whose last is before its first, only parts two gaps.
};

template <class Key>
class ImageChoice {
 public:
  ShortImageMap shorten;

  ImageChoice(const Grid<Key>& grid, const std::vector<Run>& runs, bool by_cell)
      : grid_(grid), by_cell_(by_cell) {
    const auto inner = [&](size_t cell) {  // The cells at the ends reach far beyond the data.
      return std::min(std::max<size_t>(cell, 1), grid.cells() - 1);
    };
    image_of_ = ImageMap<Key>::between(grid.lowest_in(inner(runs.front().first)),
                                       grid.lowest_in(inner(runs.back().last + 1)));
    std::vector<int32_t> edges;
    for (const Run& run : runs)
      edges.insert(edges.end(), {lowest_in(inner(run.first)), lowest_in(inner(run.last + 1))});
    shorten = ShortImageMap(edges);
  }

  int32_t lowest_in(size_t cell) const {
    return by_cell_ ? image_of_cell(cell) : image_of_(grid_.lowest_in(cell));
  }

  int32_t highest_in(size_t cell) const {
    return by_cell_ ? image_of_cell(cell) : image_of_(grid_.highest_in(cell));
  }

  // Whether the images, after `map`, would let through only a few of the cells beside the runs.
  template <class Map>
  bool tells_apart(const std::vector<Run>& runs, Map map) const {
    const size_t margin = grid_.cells() / 1024 + 1;
    const auto at = [&](size_t cell) { return map(lowest_in(cell)); };
    return std::ranges::all_of(runs, [&](const Run& run) {
      const size_t next = run.last + 1;
      return (run.first <= margin || at(run.first - margin) < at(run.first)) &&
             (next + margin >= grid_.cells() || map(highest_in(run.last)) < at(next + margin));
    });
  }

  // As `ImageMap::view`.
  template <class Look>
  QLS_INLINE size_t view(const Reader<Key>& reader, size_t start, Look look) {
    return image_of_.view(reader, start, look, !by_cell_, [&](int32_t* images) {
      return by_cell_ ? read_cells(reader, start, images)
                      : image_of_.read(reader, start, BLOCK, images);
    });
  }

 private:
  // Short images make an exception of those next to zero.
  static int32_t image_of_cell(size_t cell) { return int32_t(cell) + 4; }

  size_t read_cells(const Reader<Key>& reader, size_t start, int32_t* images) const {
    alignas(CACHE_LINE) uint16_t cells[BLOCK];
    Prefetcher nothing;
    const size_t nans = grid_.locate(reader, start, BLOCK, cells, nothing);
    std::ranges::transform(cells, images, image_of_cell);
    return nans;
  }

  const Grid<Key>& grid_;
  bool by_cell_;
  ImageMap<Key> image_of_;
};

}  // namespace qls
