// Unsigned integers that sort as the values do. selection/keys.py has the same map.
#pragma once

#include <bit>
#include <cstdint>
#include <type_traits>

namespace qls {

template <class T>
using Bits = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

template <class T>
constexpr Bits<T> SIGN = Bits<T>{1} << (8 * sizeof(T) - 1);

// Adding zero turns -0.0 into 0.0, so that equal values have equal bits.
template <class T>
Bits<T> to_bits(T value) {
  return std::bit_cast<Bits<T>>(value + T{0});
}

template <class T>
std::uint64_t to_key(T value) {
  const Bits<T> bits = to_bits(value);
  if constexpr (std::is_floating_point_v<T>) return bits & SIGN<T> ? ~bits : bits ^ SIGN<T>;
  return std::is_signed_v<T> ? bits ^ SIGN<T> : bits;
}

template <class T>
T from_key(std::uint64_t wide_key) {
  const auto key = static_cast<Bits<T>>(wide_key);
  if constexpr (std::is_floating_point_v<T>) return std::bit_cast<T>(key & SIGN<T> ? key ^ SIGN<T> : ~key);
  return std::bit_cast<T>(std::is_signed_v<T> ? key ^ SIGN<T> : key);
}

}  // namespace qls
