// NEON. scalar.hpp says what each function does, and byte_prefilter.hpp what it needs besides.
#pragma once

#include <arm_neon.h>

#define QLS_VECTOR_BYTES 16
#define QLS_PREFILTERS_BYTES
#include "types.hpp"

namespace qls {

QLS_INLINE Vector<int32_t> widened(const uint16_t* from) {
  return Vector<int32_t>(vmovl_u16(vld1_u16(from)));
}

template <class T>
QLS_INLINE void store_narrowed(uint16_t* to, Vector<T> values) {
  if constexpr (sizeof(T) == 4) vst1_u16(to, vmovn_u32(uint32x4_t(values)));
  else to[0] = uint16_t(values[0]), to[1] = uint16_t(values[1]);
}

QLS_INLINE Vector<int32_t> high_halves(const char* from) {
  const auto* bytes = reinterpret_cast<const std::int8_t*>(from);
  return Vector<int32_t>(vuzp2q_s32(int32x4_t(vld1q_s8(bytes)), int32x4_t(vld1q_s8(bytes + 16))));
}

// An entry past a table's end gives zero.
template <size_t SIZE>
QLS_INLINE Bytes lookup_bytes(const Bytes* parts, Bytes entries) {
  const auto part = [&](size_t at) QLS_INLINE_LAMBDA { return int8x16_t(parts[at]); };
  if constexpr (SIZE <= 16) {
    return Bytes(vqtbl1q_s8(part(0), uint8x16_t(entries)));
  } else if constexpr (SIZE <= 32) {
    return Bytes(vqtbl2q_s8(int8x16x2_t{{part(0), part(1)}}, uint8x16_t(entries)));
  } else if constexpr (SIZE <= 48) {
    return Bytes(vqtbl3q_s8(int8x16x3_t{{part(0), part(1), part(2)}}, uint8x16_t(entries)));
  } else if constexpr (SIZE <= 64) {
    const int8x16x4_t table{{part(0), part(1), part(2), part(3)}};
    return Bytes(vqtbl4q_s8(table, uint8x16_t(entries)));
  } else {
    return lookup_bytes<64>(parts, entries) | lookup_bytes<SIZE - 64>(parts + 4, entries ^ 64);
  }
}

inline void prepare_for_lookup(Bytes*, size_t) {}

template <size_t SIZE>
QLS_INLINE std::pair<Bytes, Bytes> lookup_bytes(const Bytes* one, const Bytes* other,
                                                Bytes entries) {
  return {lookup_bytes<SIZE>(one, entries), lookup_bytes<SIZE>(other, entries)};
}

template <class T>
constexpr T as_index(size_t entry) {
  return T(entry);
}

template <size_t SIZE, class T>
QLS_INLINE Vector<T> lookup(const T* table, Vector<T> index) {
  index &= T(SIZE - 1);
  if constexpr (SIZE == 1) {
    return Vector<T>{} + table[0];
  } else if constexpr (sizeof(T) == 8) {  // For two lanes, loads are quicker.
    return Vector<T>{table[index[0]], table[index[1]]};
  } else {
    Bytes parts[(SIZE + 3) / 4];
    std::memcpy(parts, table, sizeof parts);
    return Vector<T>(lookup_bytes<4 * SIZE>(parts, Bytes(index * 0x04040404 + 0x03020100)));
  }
}

QLS_INLINE uint32_t at_most(Vector<int32_t> a, Vector<int32_t> b) {
  return vaddvq_u32(uint32x4_t(a <= b) & uint32x4_t{1, 2, 4, 8});
}

template <class T>
QLS_INLINE void set_where_at_least(Vector<T>& bits, T bit, Vector<T> a, Vector<T> b) {
  bits |= (a >= b) & bit;
}

QLS_INLINE Shorts saturated(Vector<int32_t> first, Vector<int32_t> second) {
  return Shorts(vqmovn_high_s32(vqmovn_s32(int32x4_t(first)), int32x4_t(second)));
}

QLS_INLINE Shorts clamped(Shorts values, int16_t low, int16_t high) {
  return Shorts(vminq_s16(vmaxq_s16(int16x8_t(values), vdupq_n_s16(low)), vdupq_n_s16(high)));
}

QLS_INLINE Shorts times_signs(Shorts values, Shorts signs) {
  return values * clamped(signs, -1, 1);
}

QLS_INLINE std::pair<Bytes, Bytes> high_and_low_bytes(Shorts first, Shorts second) {
  const auto a = int8x16_t(first), b = int8x16_t(second);
  return {Bytes(vuzp2q_s8(a, b)), Bytes(vuzp1q_s8(a, b))};
}

QLS_INLINE std::pair<Bytes, Bytes> high_and_low_bytes(const uint16_t* from) {
  return high_and_low_bytes(Shorts(load(from)), Shorts(load(from + 8)));
}

QLS_INLINE Bytes saturated_difference(Bytes a, Bytes b) {
  return Bytes(vqsubq_s8(int8x16_t(a), int8x16_t(b)));
}

QLS_INLINE Bytes in_order(Bytes bytes) { return bytes; }

QLS_INLINE uint32_t negative_lanes(Bytes bytes) {
  const uint8x16_t places{1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128},
      bits = uint8x16_t(bytes < 0) & places;
  return vaddvq_u16(uint16x8_t(vzip1q_u8(bits, vextq_u8(bits, bits, 8))));
}

// The instruction reads only that byte, and a negative one shifts the bit out.
QLS_INLINE Vector<uint32_t> bit_at_low_byte(Vector<uint32_t> words) {
  return Vector<uint32_t>(vshlq_u32(vdupq_n_u32(1), int32x4_t(words)));
}

}  // namespace qls
