// A vector is one integer. This file says what every instruction set has to provide.
#pragma once

#include "types.hpp"

namespace qls {

QLS_INLINE Vector<int32_t> widened(const uint16_t* from) { return *from; }

template <class T>
QLS_INLINE void store_narrowed(uint16_t* to, Vector<T> values) {
  *to = uint16_t(values);
}

// Returns the high halves of the next LANES<int32_t> 64-bit values.
QLS_INLINE Vector<int32_t> high_halves(const char* from) {
  int64_t bits;
  std::memcpy(&bits, from, sizeof bits);
  return int32_t(bits >> 32);
}

// What `lookup` takes for an entry.
template <class T>
constexpr T as_index(size_t entry) {
  return T(entry);
}

// Returns table[index % SIZE] in each lane. The table is padded to a vector.
template <size_t SIZE, class T>
QLS_INLINE Vector<T> lookup(const T* table, Vector<T> index) {
  return table[index & T(SIZE - 1)];
}

// Returns a bit for each lane in which a <= b.
QLS_INLINE uint32_t at_most(Vector<int32_t> a, Vector<int32_t> b) { return a <= b; }

// Sets a bit in the lanes where a >= b.
template <class T>
QLS_INLINE void set_where_at_least(Vector<T>& bits, T bit, Vector<T> a, Vector<T> b) {
  bits |= bit & -T(a >= b);
}

}  // namespace qls
