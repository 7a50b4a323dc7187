// Sums, sorts, searches and counts in a block's memory.

// Turns counts into the totals before each. Returns their sum.
template <class Count>
DEVICE Count accumulate(Count* counts, int size) {
  __shared__ Count totals[WARPS];
  const int each = (size + THREADS - 1) / THREADS | 1;  // An odd stride meets every bank.
  const int first = threadIdx.x * each, last = min(size, first + each);
  Count own = 0;
  __syncthreads();
#pragma unroll 8
  for (int at = first; at < last; ++at) own += counts[at];
  Count before = own, sum = 0;
  EACH_OF (bit, 5) {
    const Count earlier = __shfl_up_sync(ALL, before, 1 << bit);
    if (threadIdx.x % WARP >= 1 << bit) before += earlier;
  }
  if (threadIdx.x % WARP == WARP - 1) totals[threadIdx.x / WARP] = before;
  __syncthreads();
  before -= own;
  EACH_OF (warp, WARPS) sum += totals[warp], before += warp < threadIdx.x / WARP ? totals[warp] : 0;
#pragma unroll 4
  for (int at = first; at < last; ++at) own = counts[at], counts[at] = before, before += own;
  __syncthreads();
  return sum;
}

// Batcher's bitonic network. Every exchange puts the smaller key first, so any size will do.
DEVICE void sort(Key* keys, int size) {
  const int pairs = 1 << 31 - __clz(max(size - 1, 1));  // Half of the next power of two.
#pragma unroll 1
  for (int run = 2; run <= 2 * pairs; run *= 2)
#pragma unroll 1
    for (int gap = run / 2; gap; gap /= 2) {
      __syncthreads();
      EACH (pair, pairs) {
        const int low = pair + (pair & -gap);
        const int high = low ^ (2 * gap == run ? run - 1 : gap);
        if (high >= size) continue;
        const Key one = keys[low], other = keys[high];
        if (one > other) keys[low] = other, keys[high] = one;
      }
    }
  __syncthreads();
}

// Returns how many of the first places pass a test, which is true of all places up to some point.
template <class Passes>
DEVICE int count_passing(int size, Passes passes) {
  int count = 0;
#pragma unroll 1
  for (int step = 1 << 31 - __clz(size | 1); step; step /= 2)
    if (count + step <= size && passes(count + step - 1)) count += step;
  return count;
}

// A tree has `count` sorted starts, a power of two, level by level from node 1. So the lanes at one
// level read adjacent words, which are in different banks. Returns which start a node has.
DEVICE int start_at(int node, int count) {
  const int level = 31 - __clz(node | 1);
  return node ? (2 * (node - (1 << level)) + 1) * count >> level + 1 : 0;
}

// Finds the last start at or below each key, or else the first. The tree is in shared memory, and
// its nodes lie `apart`. Each answer is `first`, plus so many bytes for every start before.
template <int N>
DEVICE void find_starts(const Key (&keys)[N], const Key* tree, int count, int apart, unsigned first,
                        unsigned (&found)[N]) {
  const unsigned base = __cvta_generic_to_shared(tree), step = apart * sizeof(Key);
  const unsigned left = opaque(-base), right = opaque(step - base);
  EACH_OF (one, N) found[one] = base + step;
#pragma unroll 1
  for (int nodes = 1; nodes < count; nodes *= 2)
    EACH_OF (one, N) {
      const Key start = *static_cast<const Key*>(__cvta_shared_to_generic(found[one]));
      found[one] = multiply_add(found[one], 2, start <= keys[one] ? right : left);
    }
  const unsigned shift = opaque(first - base - count * step);
  EACH_OF (one, N) found[one] += shift;
}

// Counts each of a team's cells, and gives back what its count held before.
template <int N>
DEVICE void count_cells(unsigned (&cells)[N], unsigned* counts) {
  if (N == 1 || (cells[0] != cells[1 % N] && cells[2 % N] != cells[3 % N])) {
    EACH_OF (one, N) cells[one] = atomicAdd(&counts[cells[one]], 1);
    return;
  }
  // In sorted or tied data the lanes would queue for one count, so each adds a whole run at once.
  unsigned run = 0, before[N] = {};
  EACH_OF (one, N) {
    if (++run, one == N - 1 || cells[one] != cells[(one + 1) % N])
      before[one] = atomicAdd(&counts[cells[one]], run), run = 0;
  }
  for (int one = N - 2; one >= 0; --one)
    if (cells[one] == cells[one + 1]) before[one] = before[one + 1];
  EACH_OF (one, N) cells[one] = before[one];
}
