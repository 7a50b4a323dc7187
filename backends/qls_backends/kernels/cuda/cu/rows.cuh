// Reads rows as the integer keys of keys.py.
//
// module.py joins these files, after Bits (a signed integer as wide as a value), Key, KIND,
// ABSOLUTE, INFINITE_BITS and the sizes that the host also needs.

typedef long long Long;
typedef unsigned long long Span;  // The distance between two keys.

constexpr int WARP = 32, WARPS = THREADS / WARP;
// The values that a thread loads at once, and those that it works on at once.
constexpr int LOADED = sizeof(Bits) == 8 ? 8 : 16, TEAM = 8;
constexpr unsigned ALL = 0xFFFFFFFF;
constexpr Key HIGHEST = Key(~Span(0) >> (65 - 8 * sizeof(Key))), LOWEST = -HIGHEST - 1;

#define DEVICE __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 4)
#define EACH(at, count) _Pragma("unroll 1") for (int at = threadIdx.x; at < (count); at += THREADS)
#define EACH_OF(one, count) _Pragma("unroll") for (int one = 0; one < (count); ++one)

// Each of these is one instruction or none. In C++, the compiler would rearrange them into more.
DEVICE unsigned multiply_add(unsigned a, unsigned b, unsigned c) {
  asm("mad.lo.u32 %0, %0, %1, %2;" : "+r"(a) : "r"(b), "r"(c));
  return a;
}

DEVICE uint2 halves(Span whole) {
  uint2 parts;
  asm("mov.b64 {%0, %1}, %2;" : "=r"(parts.x), "=r"(parts.y) : "l"(whole));
  return parts;
}

DEVICE Span joined(unsigned low, unsigned high) {
  Span whole;
  asm("mov.b64 %0, {%1, %2};" : "=l"(whole) : "r"(low), "r"(high));
  return whole;
}

DEVICE unsigned opaque(unsigned value) {
  asm("" : "+r"(value));
  return value;
}

DEVICE Key key_of(Bits bits) {
  if (KIND == 'f' && sizeof(Bits) == 8) {
    const uint2 own = halves(bits);
    const unsigned high = own.y & ALL >> 1, sign = ABSOLUTE ? 0 : int(own.y) >> 31;
    return joined(own.x, high) > INFINITE_BITS ? HIGHEST : Key(joined(own.x ^ sign, high ^ sign));
  }
  const Key value = bits, sign = value >> (8 * sizeof(Key) - 1);
  constexpr Key MAGNITUDE = Key(~Span(0) >> (65 - 8 * sizeof(Bits)));
  if (KIND == 'f') {
    const Key magnitude = value & MAGNITUDE;
    return magnitude > INFINITE_BITS ? HIGHEST : ABSOLUTE ? magnitude : magnitude ^ sign;
  }
  if (KIND == 'i' && !ABSOLUTE) return value;
  const Key magnitude = KIND == 'u' ? value : Key(Span(value ^ sign) - Span(sign));
  return sizeof(Bits) == sizeof(Key) ? magnitude ^ LOWEST
                                     : magnitude & Key(2 * Span(MAGNITUDE) + 1);
}

DEVICE Span distance(Key low, Key high) { return Span(Long(high)) - Span(Long(low)); }

// Returns a number below `limit` that follows no period.
DEVICE unsigned scattered(unsigned seed, unsigned limit) {
  unsigned hash = (seed + 1) * 2654435769u;
  hash = (hash ^ hash >> 15) * 2246822519u;
  return __umulhi(hash ^ hash >> 13, limit);
}

struct Row {
  const char* data;
  Long stride, length;

  DEVICE Bits operator[](Long at) const {
    return *reinterpret_cast<const Bits*>(data + at * stride);
  }
};

DEVICE Row row_of(const Bits* values, Long length) {
  return {reinterpret_cast<const char*>(values), sizeof(Bits), length};
}

// A thread's place among those that read a row. Adjacent columns share a warp, and so a sector.
struct Share {
  unsigned warp, warps;
  int lane, lane_bits;

  static DEVICE Share of(unsigned part = 0, unsigned parts = 1, int column_bits = 0) {
    return {part * WARPS + threadIdx.x / WARP, parts * WARPS,
            int(threadIdx.x % WARP >> column_bits), 5 - column_bits};
  }
};

template <int SIZE>
struct Team {
  static constexpr int N = SIZE;
  Bits bits[SIZE];
};

DEVICE Team<LOADED> dense_team(const char* first) {
  constexpr int PER_LOAD = 16 / sizeof(Bits);
  Team<LOADED> team;
  EACH_OF (at, LOADED / PER_LOAD) {
    const uint4 load = __ldg(reinterpret_cast<const uint4*>(first) + at * WARP);
    const unsigned words[4] = {load.x, load.y, load.z, load.w};
    EACH_OF (one, PER_LOAD) {
      const int word = one * sizeof(Bits) / 4;
      team.bits[at * PER_LOAD + one] = sizeof(Bits) == 8
                                           ? Bits(joined(words[word], words[word | 1]))
                                           : Bits(words[word] >> 8 * sizeof(Bits) * one % 32);
    }
  }
  return team;
}

// Shows `visit` this thread's teams, from one chunk in every `step` / WHOLE_STEP. The chunks are
// dealt anew in each round, so that neither order nor a period gives one block all of some range.
template <class Visit>
DEVICE void for_each_team(Row row, const Share& share, Visit visit, unsigned step = WHOLE_STEP) {
  if (row.stride < 0) row = {row.data + (row.length - 1) * row.stride, -row.stride, row.length};
  const bool is_dense = row.stride == sizeof(Bits) && share.lane_bits == 5;
  const Long head = is_dense ? min(row.length, Long(-Span(row.data) % 16 / sizeof(Bits))) : 0;
  const Long chunks = (row.length - head) / LOADED >> share.lane_bits;
  const Long apart = row.stride << share.lane_bits;
  const char* body = row.data + head * row.stride + share.lane * (is_dense ? 16 : row.stride);
#pragma unroll 1
  for (unsigned first = 0; Span(first) * step / WHOLE_STEP < chunks; first += share.warps) {
    const unsigned turn = share.warp + scattered(first, share.warps);
    const unsigned index = first + min(turn, turn - share.warps);
    const Long chunk = (Span(index) * step + scattered(index, step)) / WHOLE_STEP;
    if (chunk >= chunks) continue;
    const char* from = body + chunk * apart * LOADED;
    Team<LOADED> loaded;
    if (is_dense) loaded = dense_team(from);
    else
      EACH_OF (one, LOADED) loaded.bits[one] = Row{from, apart}[one];
    EACH_OF (at, LOADED / TEAM) {
      Team<TEAM> team;
      EACH_OF (one, TEAM) team.bits[one] = loaded.bits[at * TEAM + one];
      visit(team);
    }
  }
  const Long taken = chunks * LOADED << share.lane_bits;
#pragma unroll 1
  for (Long at = (share.warp << share.lane_bits) + share.lane; at < row.length - taken;
       at += share.warps << share.lane_bits)
    visit(Team<1>{row[at < head ? at : at + taken]});
}
