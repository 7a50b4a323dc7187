// What the byte prefilter sees of the keys. A projection gives one key's number, and a block's as
// digits. While it reads, it asks for a quarter of the next block.
#pragma once

#include "digits.hpp"
#include "projection_choice.hpp"

namespace qls {

constexpr size_t WIDTH = sizeof(Bytes), QUARTER = WIDTH / 4, STEPS = BLOCK / WIDTH;

template <class Key>
struct ShortProjection {
  using Number = int16_t;
  static constexpr Number LEAST = -ShortKeyMap::LARGEST;

  ProjectionChoice<Key> choice;

  Number operator()(Key key) const { return choice.shorten(choice.truncate(key)); }

  QLS_INLINE size_t read(const Reader<Key>& reader, size_t start, Digits<Number>* numbers,
                         Prefetcher& prefetcher) {
    const Prefetcher before = prefetcher;
    return choice.truncate.view(reader, start, [&](auto truncated_at) QLS_INLINE_LAMBDA {
      const ShortKeyMap shorten = choice.shorten;
      prefetcher = before;
      for (size_t step = 0, at = 0; step < STEPS; ++step, at += WIDTH) {
        prefetcher.advance<QUARTER, sizeof(Key)>(QUARTER * step);
        numbers[step].set(0, shorten(truncated_at(at), truncated_at(at + QUARTER)),
                          shorten(truncated_at(at + 2 * QUARTER), truncated_at(at + 3 * QUARTER)));
      }
    });
  }
};

// For tight clusters, in which no 16 bits tell the runs apart.
struct WholeProjection {
  using Key = int64_t;
  using Number = Key;
  static constexpr Number LEAST = LOWEST<Key>;

  Number operator()(Key key) const { return key; }

  QLS_INLINE size_t read(const Reader<Key>& reader, size_t start, Digits<Number>* numbers,
                         Prefetcher& prefetcher) {
    alignas(CACHE_LINE) Key padded[8 + BLOCK];  // Low halves are read as the high ones before.
    const Key* keys = padded + 8;
    padded[7] = 0;
    const size_t nans = reader.read(start, BLOCK, padded + 8);
    for (size_t step = 0; step < STEPS; ++step) {
      prefetcher.advance<QUARTER, sizeof(Key)>(QUARTER * step);
      for (size_t byte = 0; byte < sizeof(Key); byte += 2) {
        const auto part = [&](size_t quarter) QLS_INLINE_LAMBDA {
          const Key* from = keys + WIDTH * step + QUARTER * quarter;
          const auto words = high_halves(reinterpret_cast<const char*>(from) - (byte < 4 ? 4 : 0));
          return (byte % 4 ? words : Vector<int32_t>(Vector<uint32_t>(words) << 16)) >> 16;
        };
        numbers[step].set(byte, saturated(part(0), part(1)), saturated(part(2), part(3)));
      }
    }
    return nans;
  }
};

}  // namespace qls
