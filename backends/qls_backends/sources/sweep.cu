// One sweep of a strided array: counts every value, and collects those that the plan keeps.
// selection/plan.py defines the plan. Compiled by NVRTC, which has no standard headers, with
// STORED (the element type), REAL (float or double) and BITS (an unsigned type of that size).

typedef unsigned long long u64;

#define MAX_CELLS 4096
#define SHARED_BUCKETS 8192

struct Half {
  unsigned short bits;

  __device__ explicit operator float() const {
    const int exponent = bits >> 10 & 31, fraction = bits & 1023;
    float size = fraction * 0x1p-24f;
    if (exponent > 0) {
      const unsigned wide = (exponent == 31 ? 255 : exponent + 112) << 23 | fraction << 13;
      memcpy(&size, &wide, sizeof size);
    }
    return bits >> 15 ? -size : size;
  }
};

// By bits, because CuPy compiles float32 comparisons to read subnormals as zero.
__device__ u64 to_key(BITS bits) {
  const BITS sign = (BITS)1 << (8 * sizeof(BITS) - 1);
  return bits > sign ? (BITS)~bits : bits | sign;
}

__device__ int locate(REAL value, const double* pieces, int piece_count, int cells) {
  if (value != value) return cells - 1;
  float position = 0;
  for (const double* piece = pieces; piece < pieces + 3 * piece_count; piece += 3) {
    const REAL step = (value - (REAL)piece[0]) * (REAL)piece[1], width = (REAL)piece[2];
    position += (float)(step < 0 ? 0 : step > width ? width : step);
  }
  return (int)position;
}

__device__ int find_bucket(u64 key, const u64* edges, int edge_count) {
  int low = 0, high = edge_count;
  while (low < high) {
    const int middle = low + (high - low) / 2;
    if (edges[middle] <= key) low = middle + 1; else high = middle;
  }
  return low;
}

// `totals` holds the counts of the cells, then of the buckets, then of the values to keep.
// A block's shared counters have 32 bits, so the launch gives each under 2^32 values.
extern "C" __global__ void sweep(const STORED* x, long long length, long long stride, int absolute,
                                 const double* pieces, int piece_count, const bool* open, int cells,
                                 const u64* edges, int edge_count, const bool* keep, u64* totals,
                                 REAL* kept, long long capacity) {
  __shared__ unsigned counts[MAX_CELLS + SHARED_BUCKETS];
  const int buckets = edge_count + 1;
  const int shared = cells + (buckets < SHARED_BUCKETS ? buckets : SHARED_BUCKETS);
  for (int i = threadIdx.x; i < shared; i += blockDim.x) counts[i] = 0;
  __syncthreads();

  const long long threads = (long long)gridDim.x * blockDim.x;
  for (long long i = (long long)blockIdx.x * blockDim.x + threadIdx.x; i < length; i += threads) {
    REAL value = (REAL)x[i * stride];
    BITS bits;
    memcpy(&bits, &value, sizeof bits);
    if (absolute) bits = bits << 1 >> 1;
    memcpy(&value, &bits, sizeof bits);

    const int cell = locate(value, pieces, piece_count, cells);
    atomicAdd(&counts[cell], 1u);
    if (!open[cell]) continue;
    const int bucket = find_bucket(to_key(bits), edges, edge_count);
    if (cells + bucket < shared) atomicAdd(&counts[cells + bucket], 1u);
    else atomicAdd(&totals[cells + bucket], 1ull);
    if (!keep[bucket]) continue;
    const u64 place = atomicAdd(&totals[cells + buckets], 1ull);
    if (place < (u64)capacity) kept[place] = value;
  }

  __syncthreads();
  for (int i = threadIdx.x; i < shared; i += blockDim.x)
    if (counts[i]) atomicAdd(&totals[i], (u64)counts[i]);
}
