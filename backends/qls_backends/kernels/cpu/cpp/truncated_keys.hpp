// Cuts keys down to 32-bit truncated keys in the same order, so that a vector holds twice as many.
#pragma once

#include <algorithm>

#include "keys.hpp"

namespace qls {

constexpr int HIGH_HALVES = 32;  // The shift whose truncated keys are the cheapest.

// A vector of truncated keys in the form that floats have them.
struct TruncatedKeys {
  Vector<int32_t> magnitudes,
      signs;  // A sign is any number, and zero only for the truncated key zero.

  static QLS_INLINE TruncatedKeys of(Vector<int32_t> whole) { return {whole ^ whole >> 31, whole}; }
  QLS_INLINE Vector<int32_t> whole() const { return magnitudes ^ signs >> 31; }
};

template <class Key>
class KeyMap {
 public:
  KeyMap() = default;

  // A truncated key drops `shift` bits. Unless that leaves the high half, it is also clamped to
  // just outside `low` and `high`, and the shift must be at least `finest_shift`.
  KeyMap(Key low, Key high, int shift) {
    if (sizeof(Key) == 4 || shift >= HIGH_HALVES) return;
    shift_ = shift;
    base_ = floor_ = (int64_t(low) >> shift) - 1;
    ceiling_ = (int64_t(high) >> shift) + 1;
  }

  // The high halves do if they tell a few thousand places apart.
  static KeyMap between(Key low, Key high) {
    const int finest = finest_shift(low, high);
    return {low, high, finest > 18 ? HIGH_HALVES : finest};
  }

  static int finest_shift(Key low, Key high) {
    const bool at_an_end = low == LOWEST<Key> || high == HIGHEST<Key>;
    return std::clamp(int(std::bit_width(uint64_t(high) - uint64_t(low))) - 30, int(at_an_end),
                      HIGH_HALVES);
  }

  QLS_INLINE int32_t operator()(Key key) const {
    if constexpr (sizeof(Key) == 4) return key;
    else return int32_t(std::min(std::max(key >> shift_, floor_), ceiling_) - base_);
  }

  // The count is a multiple of a vector's length.
  QLS_INLINE void operator()(const Key* keys, size_t count, int32_t* truncated_keys) const {
    if (sizeof(Key) == 8 && shift_ == HIGH_HALVES)
      for (size_t at = 0; at < count; at += LANES<int32_t>)
        store(truncated_keys + at, high_halves(reinterpret_cast<const char*>(keys + at)));
    else
      for (size_t at = 0; at < count; ++at) truncated_keys[at] = (*this)(keys[at]);
  }

  // Writes the truncated keys of up to BLOCK values, and returns how many are NaN.
  QLS_INLINE size_t read(const Reader<Key>& reader, size_t start, size_t count,
                         int32_t* truncated_keys) const {
    if (count == BLOCK && is_direct(reader)) {
      const bool all_finite = read_direct(reader, start, [&](auto truncated_at) QLS_INLINE_LAMBDA {
        for (size_t at = 0; at < BLOCK; at += LANES<int32_t>)
          store(truncated_keys + at, truncated_at(at).whole());
      });
      if (all_finite) return 0;
      if (const int32_t nans = put_nans_last(truncated_keys, reader.infinity()); nans >= 0)
        return nans;
    }
    if constexpr (sizeof(Key) == 4) {
      return reader.read(start, count, truncated_keys);
    } else {
      alignas(CACHE_LINE) Key keys[BLOCK];
      const size_t nans = reader.read(start, count, keys);
      for (size_t at = 0; at < count; ++at) truncated_keys[at] = (*this)(keys[at]);
      return nans;
    }
  }

  // Shows `look` a whole block's truncated keys, a vector at a time, and returns how many are NaN.
  // If it is called twice, the second call is the true one.
  template <class Look>
  QLS_INLINE size_t view(const Reader<Key>& reader, size_t start, Look look) {
    if (!wary_ && is_direct(reader) && read_direct(reader, start, look)) return 0;
    alignas(CACHE_LINE) int32_t truncated_keys[BLOCK];
    const size_t nans = read(reader, start, BLOCK, truncated_keys);
    look([&](size_t at) QLS_INLINE_LAMBDA { return TruncatedKeys::of(load(truncated_keys + at)); });
    wary_ = wary_ ? wary_ - 1 : 32;
    return nans;
  }

 private:
  bool is_direct(const Reader<Key>& reader) const {
    return shift_ == HIGH_HALVES && reader.is_dense_float();
  }

  // Lets `look` take a block's truncated keys straight from memory, a vector at a time, if the map
  // `is_direct`. They were right if it returns true, which it does if all the values are finite.
  template <class Look>
  static QLS_INLINE bool read_direct(const Reader<Key>& reader, size_t start, Look look) {
    const char* from = reader.address(start);
    Vector<int32_t> largest{};
    look([&](size_t at) QLS_INLINE_LAMBDA {
      Vector<int32_t> bits;
      if constexpr (sizeof(Key) == 8) bits = high_halves(from + 8 * at);
      else std::memcpy(&bits, from + 4 * at, sizeof bits);
      const Vector<int32_t> magnitude = bits & HIGHEST<int32_t>;
      largest = magnitude > largest ? magnitude : largest;
      return TruncatedKeys{magnitude, bits};
    });
    return !at_most(Vector<int32_t>{} + reader.infinity(), largest);
  }

  // Returns how many there are, or -1 if some cannot be told from infinity.
  static QLS_INLINE int32_t put_nans_last(int32_t* truncated_keys, int32_t infinity) {
    int32_t nans = 0, unclear = 0;
    for (size_t at = 0; at < BLOCK; ++at) {
      const int32_t magnitude = truncated_keys[at] ^ truncated_keys[at] >> 31;
      nans += magnitude > infinity;
      unclear += magnitude == infinity;
      truncated_keys[at] = magnitude > infinity ? HIGHEST<int32_t> : truncated_keys[at];
    }
    return unclear ? -1 : nans;
  }

  int64_t shift_ = HIGH_HALVES, floor_ = LOWEST<int32_t>, ceiling_ = HIGHEST<int32_t>, base_ = 0;
  size_t wary_ = 0;  // Blocks to read with care, after one that was not all finite.
};

}  // namespace qls
