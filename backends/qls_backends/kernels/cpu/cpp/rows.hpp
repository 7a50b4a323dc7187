// A batch of samples in memory, shared among threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <span>

#include "keys.hpp"
#include "parallel.hpp"

namespace qls {

struct Rows {
  Format format;
  const char* data;
  std::ptrdiff_t stride;
  std::span<const int64_t> offsets, lengths;  // The offsets are in bytes.

  size_t size() const { return offsets.size(); }

  template <class Key>
  Reader<Key> reader(size_t row) const {
    return {format, data + offsets[row], stride};
  }

  // Rows that share cache lines are copied apart this many at a time, so that each is read once.
  size_t interleaved() const {
    constexpr size_t SCRATCH = 20 << 20;
    if (size() < 2 || std::abs(stride) < 2 * std::abs(offsets[1] - offsets[0]) || lengths[0] < 64)
      return 1;
    if (std::ranges::count(lengths, lengths[0]) < std::ssize(lengths)) return 1;
    return std::clamp<size_t>(SCRATCH / (lengths[0] * format.size), 1,
                              2 * CACHE_LINE / format.size);
  }
};

// Copies dense rows one after another. They may be short and far apart.
inline void join(const Rows& rows, char* out) {
  const auto bytes_of = [&](size_t row) {
    return std::span(rows.data + rows.offsets[row], rows.lengths[row] * rows.format.size);
  };
  for (size_t row = 0; row < rows.size(); ++row) {
    const auto later = bytes_of(std::min(row + 4, rows.size() - 1));
    for (size_t at = 0; at < later.size(); at += CACHE_LINE) prefetch(&later[at]);
    out = std::ranges::copy(bytes_of(row), out).out;
  }
}

template <class Item>
void copy_apart(const Rows& rows, size_t first, size_t count, size_t pitch, char* to) {
  constexpr size_t TILE = 16;
  const size_t length = rows.lengths[0];
  for (size_t start = 0; start < length; start += TILE) {
    for (size_t at = start + TILE; at < std::min(length, start + 2 * TILE); ++at)
      for (const size_t row : {first, first + count / 2, first + count - 1})
        prefetch(rows.data + rows.offsets[row] + std::ptrdiff_t(at) * rows.stride);
    for (size_t row = 0; row < count; ++row) {
      const char* from = rows.data + rows.offsets[first + row];
      const std::ptrdiff_t stride = rows.stride;
      for (size_t at = start; at < std::min(length, start + TILE); ++at)
        std::memcpy(to + row * pitch + at * sizeof(Item), from + std::ptrdiff_t(at) * stride,
                    sizeof(Item));
    }
  }
}

// Calls work(state, row, reader) for every row. Each thread has a State of its own.
template <class Key, class State, class Work>
void for_each_row(const Rows& rows, size_t threads, const Work& work) {
  const size_t together = rows.interleaved(), size = rows.format.size;
  const size_t step = together > 1 ? together : rows.size() / (64 * threads) + 1;
  std::atomic<size_t> next = 0;
  in_parallel(std::min(threads, rows.size()), [&](size_t) {
    State state;
    const size_t pitch = together > 1 ? rows.lengths[0] * size + CACHE_LINE : 0;
    const std::unique_ptr<char[]> scratch(new char[together * pitch]);
    for (size_t first; (first = next.fetch_add(step)) < rows.size();) {
      const size_t count = std::min(step, rows.size() - first);
      if (together > 1) {
        const auto copy = size == 8   ? copy_apart<int64_t>
                          : size == 4 ? copy_apart<int32_t>
                          : size == 2 ? copy_apart<uint16_t>
                                      : copy_apart<char>;
        copy(rows, first, count, pitch, scratch.get());
      }
      for (size_t row = 0; row < count; ++row)
        work(state, first + row,
             together > 1 ? Reader<Key>(rows.format, &scratch[row * pitch], size)
                          : rows.reader<Key>(first + row));
    }
  });
}

}  // namespace qls
