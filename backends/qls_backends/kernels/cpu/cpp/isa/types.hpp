// Vectors of integers. The file that includes this says how many bytes they have.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__GNUC__) && !defined(__SANITIZE_ADDRESS__)  // Which would take minutes to compile.
#define QLS_INLINE_LAMBDA __attribute__((always_inline))
#else
#define QLS_INLINE_LAMBDA
#endif
#define QLS_INLINE QLS_INLINE_LAMBDA inline

namespace qls {

using std::int16_t, std::int32_t, std::int64_t, std::size_t, std::uint16_t, std::uint32_t,
    std::uint64_t;

template <class T>
struct VectorOf {
#ifdef QLS_VECTOR_BYTES
  typedef T type __attribute__((vector_size(QLS_VECTOR_BYTES)));
#else
  using type = T;
#endif
};

template <class T>
using Vector = typename VectorOf<T>::type;
template <class T>
using Unsigned = std::make_unsigned_t<T>;
template <class T>
constexpr size_t LANES = sizeof(Vector<T>) / sizeof(T);

using Bytes = Vector<std::int8_t>;
using Shorts = Vector<int16_t>;

template <class T>
QLS_INLINE Vector<T> load(const T* from) {
  Vector<T> vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <class T>
QLS_INLINE void store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, sizeof vector);
}

}  // namespace qls
