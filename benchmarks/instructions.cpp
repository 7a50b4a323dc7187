// Sweeps normal values so many times, with brackets as in a long fit. instructions.py runs this.
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>

#include "grid.hpp"
#include "planner.hpp"
#include "sweep.hpp"

using namespace qls;

constexpr size_t SIZE = 1 << 15;

template <class Float, class Key>
bool sweep(size_t rounds, size_t brackets) {
  std::mt19937 random;
  std::normal_distribution<Float> normal;
  std::vector<Float> values(SIZE);
  for (Float& value : values) value = normal(random);
  const Format format{'f', sizeof(Key), std::bit_cast<Key>(Float(INFINITY)), false};
  const Reader<Key> reader(format, reinterpret_cast<const char*>(values.data()), sizeof(Key));
  std::vector<Key> sample(BLOCK), kept(SIZE);  // Clearing more for more rounds would be counted.
  reader.read(0, BLOCK, sample.data());
  std::ranges::sort(sample);
  const Grid<Key> grid(Planner<Key>(sample, 4096).pieces());
  std::vector<std::uint8_t> actions(grid.cells(), SKIP);
  alignas(CACHE_LINE) uint16_t cells[BLOCK];
  grid.locate(sample.data(), BLOCK, cells);
  for (size_t at = 1; at <= brackets; ++at)
    std::fill_n(&actions[cells[at * BLOCK / (brackets + 1)]], 2, KEEP);
  Collection<Key> collection(kept);
  Sweep<Key> sweep(reader, grid, actions.data(), collection);
  for (size_t round = 0; round < rounds; ++round) sweep.take(0, SIZE, 0);
  std::vector<int64_t> counts(grid.cells());
  std::vector<typename Sweep<Key>::Tie> ties;
  sweep.finish(counts.data(), ties);
  return std::accumulate(counts.begin(), counts.end(), size_t{0}) == rounds * SIZE;
}

int main(int, char** words) {
  const auto run = std::atoi(words[1]) == 64 ? sweep<double, int64_t> : sweep<float, int32_t>;
  return !run(std::atoi(words[2]), std::atoi(words[3]));
}
