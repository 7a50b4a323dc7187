// Reads values of any type as keys: signed integers in the same order, with NaN last.
//
// Keys have no subnormals, no overflow and no rounding, so every kind of data costs the same.
#pragma once

#include <limits>

#include "vectors.hpp"

namespace qls {

template <class Key>
constexpr Key LOWEST = std::numeric_limits<Key>::min();
template <class Key>
constexpr Key HIGHEST = std::numeric_limits<Key>::max();

constexpr size_t AHEAD = 2 * BLOCK;  // How far to prefetch.

struct Format {
  char kind;  // 'f', 'i' or 'u'.
  size_t size;
  int64_t infinity;  // Its bits, for floats.
  bool absolute;
};

template <class Key, class Bits, char KIND, bool ABSOLUTE>
QLS_INLINE size_t convert(const char* from, std::ptrdiff_t stride, size_t count, Key infinity,
                          Key* __restrict keys) {
  Key nans = 0;
  for (size_t at = 0; at < count; ++at) {
    Bits bits;
    std::memcpy(&bits, from + std::ptrdiff_t(at) * stride, sizeof bits);
    const Key value = bits, sign = value >> (8 * sizeof(Key) - 1);
    if constexpr (KIND == 'f') {
      const Key magnitude = value & HIGHEST<Bits>;
      nans += magnitude > infinity;
      keys[at] = magnitude > infinity ? HIGHEST<Key> : ABSOLUTE ? magnitude : magnitude ^ sign;
    } else if constexpr (KIND == 'i' && !ABSOLUTE) {
      keys[at] = value;
    } else {
      const Unsigned<Bits> magnitude =
          KIND == 'u' ? Unsigned<Key>(value) : Unsigned<Key>(value ^ sign) - sign;
      keys[at] = Key(magnitude) ^ (sizeof(Bits) == sizeof(Key) ? LOWEST<Key> : 0);
    }
  }
  return nans;
}

// One sample in memory.
template <class Key>
class Reader {
 public:
  Reader(const Format& format, const char* data, std::ptrdiff_t stride)
      : data_(data), stride_(stride), infinity_(Key(format.infinity)) {
    dense_float_ = format.kind == 'f' && format.size == sizeof(Key) && stride == sizeof(Key) &&
                   !format.absolute;
    if constexpr (sizeof(Key) == 8) choose<int64_t>(format);
    else if (format.size == 4) choose<int32_t>(format);
    else if (format.size == 2) choose<int16_t>(format);
    else choose<std::int8_t>(format);
  }

  // Reads up to BLOCK values, and returns how many are NaN.
  size_t read(size_t start, size_t count, Key* keys) const {
    return convert_(address(start), stride_, count, infinity_, keys);
  }

  // Reads the values at some positions after `start`.
  void gather(size_t start, const int32_t* positions, size_t count, Key* keys) const {
    gather_(address(start), stride_, positions, count, infinity_, keys);
  }

  // Whether the values are adjacent floats as wide as their keys, which need little converting.
  bool is_dense_float() const { return dense_float_; }

  // The high 32 bits of infinity.
  int32_t infinity() const { return int32_t(infinity_ >> (8 * sizeof(Key) - 32)); }

  const char* address(size_t index) const { return data_ + std::ptrdiff_t(index) * stride_; }

  Prefetcher from(size_t index) const {
    return {size_t(data_) + index * size_t(stride_), size_t(stride_)};
  }

 private:
  template <class Bits>
  void choose(const Format& format) {
    if (format.kind == 'u') use<Bits, 'u', false>();
    else if (format.kind == 'i') format.absolute ? use<Bits, 'i', true>() : use<Bits, 'i', false>();
    else format.absolute ? use<Bits, 'f', true>() : use<Bits, 'f', false>();
  }

  template <class Bits, char KIND, bool ABSOLUTE>
  void use() {
    convert_ = [](const char* from, std::ptrdiff_t stride, size_t count, Key infinity, Key* keys) {
      constexpr std::ptrdiff_t DENSE = sizeof(Bits);  // A constant stride can be vectorised.
      if (stride == DENSE)
        return convert<Key, Bits, KIND, ABSOLUTE>(from, DENSE, count, infinity, keys);
      if (stride == -DENSE)
        return convert<Key, Bits, KIND, ABSOLUTE>(from, -DENSE, count, infinity, keys);
      Bits values[BLOCK];
#pragma GCC unroll 8
      for (size_t at = 0; at < count; ++at, from = opaque(from + stride))
        std::memcpy(values + at, from, sizeof(Bits));
      return convert<Key, Bits, KIND, ABSOLUTE>(reinterpret_cast<const char*>(values), DENSE, count,
                                                infinity, keys);
    };
    gather_ = [](const char* from, std::ptrdiff_t stride, const int32_t* positions, size_t count,
                 Key infinity, Key* keys) {
      Bits values[BLOCK];
#pragma GCC unroll 4
      for (size_t at = 0; at < count; ++at)
        std::memcpy(values + at, from + opaque(positions[at]) * stride, sizeof(Bits));
      convert<Key, Bits, KIND, ABSOLUTE>(reinterpret_cast<const char*>(values), sizeof(Bits), count,
                                         infinity, keys);
    };
  }

  const char* data_;
  std::ptrdiff_t stride_;
  Key infinity_;
  bool dense_float_;
  size_t (*convert_)(const char*, std::ptrdiff_t, size_t, Key, Key*);
  void (*gather_)(const char*, std::ptrdiff_t, const int32_t*, size_t, Key, Key*);
};

}  // namespace qls
