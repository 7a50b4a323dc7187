// Puts values in the order of their groups, by a stable counting sort.
#pragma once

#include <algorithm>
#include <span>
#include <utility>
#include <vector>

#include "parallel.hpp"
#include "vectors.hpp"

namespace qls {

// Values whose code is not a group's number are dropped.
template <class Item, class Code>
void sort_by_group(const char* values, std::ptrdiff_t stride, std::span<const Code> codes,
                   std::span<int64_t> sizes, char* out, size_t threads) {
  std::vector<std::vector<int64_t>> places(threads, std::vector<int64_t>(sizes.size()));
  const auto for_each_value = [&](const auto& visit) {
    in_parallel(threads, [&](size_t part) {
      int64_t* own = places[part].data();
      for (size_t at = part * codes.size() / threads, stop = (part + 1) * codes.size() / threads;
           at < stop; ++at)
        if (size_t(codes[at]) < sizes.size()) visit(at, own);
    });
  };
  for_each_value([=](size_t at, int64_t* own) { ++own[codes[at]]; });
  int64_t total = 0;
  for (size_t group = 0; group < sizes.size(); ++group) {
    const int64_t before = total;
    for (auto& own : places) total += std::exchange(own[group], total);
    sizes[group] = total - before;
  }
  for_each_value([=, groups = sizes.size()](size_t at, int64_t* own) {
    // With many groups every write misses the cache, so a later one's line is fetched now.
    if (const size_t later = codes[std::min(at + 32, codes.size() - 1)]; later < groups)
      prefetch(out + own[later] * sizeof(Item));
    std::memcpy(out + own[codes[at]]++ * sizeof(Item), values + std::ptrdiff_t(at) * stride,
                sizeof(Item));
  });
}

}  // namespace qls
