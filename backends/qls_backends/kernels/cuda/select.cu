// Order statistics on a GPU, on the integer keys of keys.py. There is no floating point here.
//
// cuda.py defines Bits (a signed integer as wide as a value), Key, KIND, ABSOLUTE and
// INFINITE_BITS.
//
// A long sample is read once: `draw` takes a sample, `bracket` finds keys in it on either side of
// each rank, `sweep` counts between those edges and keeps what is inside, and `finish` selects
// among that. A batch takes one launch of `select_rows`, with a block for each row.
//
// Sorted edges make slots: slot 2i is below edge i, and slot 2i + 1 is equal to it. So ties are
// counted, and never kept.

typedef long long Long;
typedef unsigned long long Span;  // The distance between two keys.

constexpr int THREADS = 256, WARP = 32, BINS = 2048, MAX_EDGES = 1024;
constexpr unsigned ALL = 0xFFFFFFFF;
constexpr Key HIGHEST = Key(~Span(0) >> (65 - 8 * sizeof(Key))), LOWEST = -HIGHEST - 1;
constexpr int PER_LOAD = 16 / sizeof(Bits);

struct Row {
  const char* data;
  Long stride, length;
};

__device__ inline Key key_of(Bits bits) {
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

__device__ inline Key key_at(const Row& row, Long index) {
  return key_of(__ldg(reinterpret_cast<const Bits*>(row.data + index * row.stride)));
}

// Visits this thread's share of a row's keys, with 16-byte loads where the values are adjacent.
template <class Visit>
__device__ inline void for_each_key(const Row& row, Long thread, Long threads, Visit visit) {
  const bool is_dense = row.stride == sizeof(Bits);
  const Long head =
      is_dense ? min(row.length, Long(-Span(row.data) % 16 / sizeof(Bits))) : row.length;
  const Long loads = (row.length - head) / PER_LOAD;
  const int4* body = reinterpret_cast<const int4*>(row.data + head * sizeof(Bits));
#pragma unroll 1
  for (Long at = thread; at < loads; at += threads) {
    const int4 load = __ldg(body + at);
    const Span halves[2] = {unsigned(load.x) | Span(load.y) << 32, unsigned(load.z) | Span(load.w)
                                                                                          << 32};
#pragma unroll
    for (int one = 0; one < PER_LOAD; ++one)
      visit(key_of(Bits(halves[2 * one / PER_LOAD] >> 8 * sizeof(Bits) * one % 64)));
  }
#pragma unroll 1
  for (Long at = thread; at < row.length - loads * PER_LOAD; at += threads)
    visit(key_at(row, at < head ? at : at + loads * PER_LOAD));
}

// The edges number a power of two, and the last is HIGHEST.
// The search is in bytes, which saves an instruction at each step.
__device__ inline unsigned slot_of(Key key, const Key* edges, int count) {
  const char* bytes = reinterpret_cast<const char*>(edges);
  unsigned place = 0;
#pragma unroll
  for (int step = MAX_EDGES / 2; step; step /= 2)
    if (step < count && reinterpret_cast<const Key*>(bytes + place)[step - 1] < key)
      place += step * sizeof(Key);
  return place / (sizeof(Key) / 2) + (*reinterpret_cast<const Key*>(bytes + place) == key);
}

// One place in each of `count` strata, so that no period can alias.
__device__ inline Long stratified(Long at, Long count, Long length, unsigned seed) {
  unsigned hash = (unsigned(at) + seed) * 2654435769u;
  hash = (hash ^ hash >> 15) * 2246822519u;
  const Long start = at * length / count;
  return start + (hash ^ hash >> 13) % Span(max((at + 1) * length / count - start, 1LL));
}

// Turns counts into running totals before each, with the whole block.
template <class Count>
__device__ inline void accumulate(Count* counts, int size) {
  __shared__ Count totals[THREADS];
  const int each = (size + THREADS - 1) / THREADS, first = threadIdx.x * each,
            last = min(size, first + each);
  Count total = 0;
  __syncthreads();
  for (int at = first; at < last; ++at) total += counts[at];
  totals[threadIdx.x] = total;
  __syncthreads();
  total = 0;
  for (int at = 0; at < threadIdx.x; ++at) total += totals[at];
  for (int at = first; at < last; ++at) {
    const Count own = counts[at];
    counts[at] = total, total += own;
  }
  __syncthreads();
}

// Returns the last place whose running total is at most `rank`.
template <class Count>
__device__ inline int place_of(Span rank, const Count* before, int size) {
  int place = 0;
  for (int left = size; left > 1; left -= left / 2)
    place += before[place + left / 2] <= rank ? left / 2 : 0;
  return place;
}

// Returns the key of a rank among those in [low, high], by digits, with the whole block.
template <class ForEach>
__device__ inline Key select_by_block(Span rank, Key low, Key high, ForEach for_each) {
  __shared__ Span bins[BINS];
  while (low < high) {
    const Span width = Span(Long(high)) - Span(Long(low));
    const int shift = max(0, 64 - __clzll(width) - 11);
    __syncthreads();
    for (int at = threadIdx.x; at < BINS; at += THREADS) bins[at] = 0;
    __syncthreads();
    for_each([&](Key key) {
      if (key >= low && key <= high)
        atomicAdd(&bins[(Span(Long(key)) - Span(Long(low))) >> shift], 1);
    });
    accumulate(bins, BINS);
    const int bin = place_of(rank, bins, int(width >> shift) + 1);
    const Span start = Span(bin) << shift;
    rank -= bins[bin];
    high = Key(Span(Long(low)) + start + min(width - start, (Span(1) << shift) - 1));
    low = Key(Span(Long(low)) + start);
  }
  return low;
}

// The same with one warp, for few keys: by halving the range, and snapping it to the keys.
template <class KeyAt>
__device__ inline Key select_by_warp(unsigned rank, Long count, Key low, Key high, KeyAt key_at) {
  while (low < high) {
    const Key middle = Key(Span(Long(low)) + (Span(Long(high)) - Span(Long(low))) / 2);
    unsigned under = 0;
    Key below = low, above = high;
    for (Long at = threadIdx.x % WARP; at < count; at += WARP) {
      const Key key = key_at(at);
      if (key <= middle) ++under, below = max(below, key);
      else above = min(above, key);
    }
    for (int step = WARP / 2; step; step /= 2) under += __shfl_xor_sync(ALL, under, step);
    // Either end is wanted as a maximum, the upper one with its bits flipped.
    Key end = rank < under ? below : ~above;
    for (int step = WARP / 2; step; step /= 2) end = max(end, __shfl_xor_sync(ALL, end, step));
    if (rank < under) high = end;
    else low = ~end;
  }
  return low;
}

extern "C" __global__ void draw(const char* data, Long stride, Long length, Long count,
                                unsigned seed, Key* sample) {
  const Long at = Long(blockIdx.x) * THREADS + threadIdx.x;
  if (at < count) sample[at] = key_at({data, stride, length}, stratified(at, count, length, seed));
}

// A block for each edge. Its rank in the sample may lie beyond either end.
extern "C" __global__ void bracket(const Key* sample, Long count, const Long* ranks, Key* edges) {
  const Long rank = ranks[blockIdx.x];
  const Key edge = rank < 0        ? LOWEST
                   : rank >= count ? HIGHEST
                                   : select_by_block(
                                         rank, LOWEST, HIGHEST,
                                         [&](auto visit) {
                                           for (Long at = threadIdx.x; at < count; at += THREADS)
                                             visit(sample[at]);
                                         });
  if (threadIdx.x == 0) edges[blockIdx.x] = edge;
}

// Bracket b is slot 4b + 2. Each block keeps its keys from places[b] on in a share of its own, so
// the count that a key adds to is also its place, and there is no atomic on the device's memory.
template <int EDGES>
__device__ inline void sweep(const Row& row, const Key* given, const Long* places, Key* kept,
                             unsigned* counts, Span* totals) {
  __shared__ Key edges[EDGES];
  __shared__ unsigned slots[2 * EDGES], limits[2 * EDGES];
  const auto start_of = [&](int slot) { return slot % 4 == 2 ? unsigned(places[slot / 4]) : 0; };
  for (int at = threadIdx.x; at < 2 * EDGES; at += THREADS) {
    slots[at] = start_of(at);
    limits[at] = start_of(at + 4);
    if (at < EDGES) edges[at] = given[at];
  }
  __syncthreads();
  kept += blockIdx.x * places[EDGES / 2];
  for_each_key(
      row, Long(blockIdx.x) * THREADS + threadIdx.x, Long(gridDim.x) * THREADS, [&](Key key) {
        const unsigned slot = slot_of(key, edges, EDGES), place = atomicAdd(&slots[slot], 1);
        if (place < limits[slot]) kept[place] = key;
      });
  __syncthreads();
  for (int at = threadIdx.x; at < 2 * EDGES; at += THREADS) {
    const unsigned count = slots[at] - start_of(at);
    if (count) atomicAdd(&totals[at], count);
    if (at % 4 == 2) counts[blockIdx.x * (EDGES / 2) + at / 4] = count;
    if (at % 4 == 2 && slots[at] > limits[at]) atomicAdd(&totals[2 * EDGES], 1);  // It overflowed.
  }
}

#define DEFINE_SWEEP(EDGES)                                                          \
  extern "C" __global__ void __launch_bounds__(THREADS)                              \
      sweep_##EDGES(const char* data, Long stride, Long length, const Key* edges,    \
                    const Long* places, Key* kept, unsigned* counts, Span* totals) { \
    sweep<EDGES>({data, stride, length}, edges, places, kept, counts, totals);       \
  }
DEFINE_SWEEP(64)
DEFINE_SWEEP(256)

// A block for each rank. It writes the key, and after all the keys whether it was found.
extern "C" __global__ void finish(const Long* ranks, const Key* edges, int count,
                                  const Long* starts, const Key* kept, const unsigned* counts,
                                  int blocks, const Span* totals, Long* found) {
  Span rank = ranks[blockIdx.x];
  int slot = 0;
  for (; slot < 2 * count - 1 && rank >= totals[slot]; ++slot) rank -= totals[slot];
  Key key = edges[slot / 2];
  const bool is_kept = slot % 4 == 2 && !totals[2 * count];
  if (is_kept)
    key = select_by_block(rank, edges[slot / 2 - 1], key, [&](auto visit) {
      for (int block = threadIdx.x / WARP; block < blocks; block += THREADS / WARP) {
        const Key* share = kept + block * starts[count / 2] + starts[slot / 4];
        for (unsigned at = threadIdx.x % WARP, size = counts[block * (count / 2) + slot / 4];
             at < size; at += WARP)
          visit(share[at]);
      }
    });
  if (threadIdx.x == 0)
    found[blockIdx.x] = key, found[gridDim.x + blockIdx.x] = is_kept || slot % 2;
}

// The last resort, with a block for each rank, which reads the whole sample a few times.
extern "C" __global__ void select_directly(const char* data, Long stride, Long length,
                                           const Long* ranks, Long* found) {
  const Key key = select_by_block(ranks[blockIdx.x], LOWEST, HIGHEST, [&](auto visit) {
    for_each_key({data, stride, length}, threadIdx.x, THREADS, visit);
  });
  if (threadIdx.x == 0) found[blockIdx.x] = key;
}

// Sorts a sample of the row into `edges`, by counting the smaller ones. Returns how many there are.
__device__ inline int sampled_edges(const Row& row, Key* edges, Key* sample) {
  const int count = row.length < 8192 ? THREADS : row.length < 65536 ? MAX_EDGES / 2 : MAX_EDGES;
  __syncthreads();
  for (int at = threadIdx.x; at < count; at += THREADS)
    sample[at] =
        at < min(Long(count - 1), row.length)
            ? key_at(row, row.length < count ? at : stratified(at, count - 1, row.length, 0))
            : HIGHEST;
  __syncthreads();
  for (int at = threadIdx.x; at < count; at += THREADS) {
    const Key own = sample[at];
    int place = 0;
    for (int other = 0; other < count; ++other)
      place += sample[other] < own || (sample[other] == own && other < at);
    edges[place] = own;
  }
  __syncthreads();
  return count;
}

// Two passes over each row: count by slot, and gather the slots that hold a rank.
extern "C" __global__ void __launch_bounds__(THREADS)
    select_rows(const char* data, Long stride, const Long* offsets, const Long* lengths, Long rows,
                const Long* ranks, Long pitch, int k, Key* scratch, Long room, Key* found,
                Long* nans) {
  __shared__ Key edges[MAX_EDGES], sample[MAX_EDGES];
  __shared__ unsigned before[2 * MAX_EDGES + 1], starts[MAX_EDGES + 1], filled[MAX_EDGES];
  scratch += blockIdx.x * room;
  for (Long index = blockIdx.x; index < rows; index += gridDim.x) {
    const Row row{data + offsets[index], stride, lengths[index]};
    const int count = sampled_edges(row, edges, sample);
    const auto rank_at = [&](int at) {
      return unsigned(max(0LL, min(ranks[index * pitch + at], row.length - 1)));
    };
    for (int at = threadIdx.x; at <= 2 * count; at += THREADS) {
      before[at] = 0;
      if (at <= count) starts[at] = 0;
      if (at < count) filled[at] = 0;
    }
    __syncthreads();
    for_each_key(row, threadIdx.x, THREADS,
                 [&](Key key) { atomicAdd(&before[slot_of(key, edges, count)], 1); });
    accumulate(before, 2 * count + 1);
    for (int at = threadIdx.x; at < k; at += THREADS) {
      const int slot = place_of(rank_at(at), before, 2 * count);
      if (slot % 2 == 0) atomicMax(&starts[slot / 2], before[slot + 1] - before[slot]);
    }
    accumulate(starts, count + 1);
    const bool fits = starts[count] <= room;
    if (fits && starts[count])
      for_each_key(row, threadIdx.x, THREADS, [&](Key key) {
        const int slot = slot_of(key, edges, count), gap = slot / 2;
        if (slot % 2 == 0 && starts[gap] < starts[gap + 1]) {
          const unsigned place = starts[gap] + atomicAdd(&filled[gap], 1);
          if (place < starts[gap + 1]) scratch[place] = key;
        }
      });
    __syncthreads();
    for (int at = threadIdx.x / WARP; at < k; at += THREADS / WARP) {
      const int slot = place_of(rank_at(at), before, 2 * count), gap = slot / 2;
      const Key high = edges[gap], low = slot % 2 ? high : gap ? edges[gap - 1] : LOWEST;
      const Key key =
          fits ? select_by_warp(rank_at(at) - before[slot], starts[gap + 1] - starts[gap], low,
                                high, [&](Long place) { return scratch[starts[gap] + place]; })
               : select_by_warp(rank_at(at), row.length, low, high,
                                [&](Long place) { return key_at(row, place); });
      if (threadIdx.x % WARP == 0) found[index * k + at] = key;
    }
    if (threadIdx.x == 0) {
      const int last = slot_of(HIGHEST, edges, count);
      nans[index] = KIND == 'f' ? before[last + 1] - before[last] : 0;
    }
  }
}

// Counts by slot, with `count` edges for each row.
extern "C" __global__ void __launch_bounds__(THREADS)
    count_rows(const char* data, Long stride, const Long* offsets, const Long* lengths, Long rows,
               const Key* cuts, int count, Long* counts) {
  __shared__ Key edges[MAX_EDGES];
  __shared__ unsigned slots[2 * MAX_EDGES];
  for (Long index = blockIdx.x; index < rows; index += gridDim.x) {
    __syncthreads();
    for (int at = threadIdx.x; at < count; at += THREADS)
      edges[at] = cuts[index * count + at], slots[2 * at] = slots[2 * at + 1] = 0;
    __syncthreads();
    for_each_key({data + offsets[index], stride, lengths[index]}, threadIdx.x, THREADS,
                 [&](Key key) { atomicAdd(&slots[slot_of(key, edges, count)], 1); });
    __syncthreads();
    for (int at = threadIdx.x; at < 2 * count; at += THREADS)
      counts[2 * index * count + at] = slots[at];
  }
}
