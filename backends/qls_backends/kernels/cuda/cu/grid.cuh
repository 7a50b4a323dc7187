// A grid cuts the keys into cells that hold about equal shares of a row, going by a sample.
//
// It has a few pieces. Each is cut evenly from its lowest sampled key to its highest, and its last
// cell reaches to the next piece. The first piece is what lies below the sample, and the last is
// the highest key, which stands for NaN.

constexpr unsigned ONE_KEY_EACH = ALL;
constexpr int LEAST_BYTE = -128, BYTES = 384;  // Every key of 8 bits gets a cell, without a search.

template <int PIECES>
struct Grid {
  // A piece's origin is the key before its start. The low half of its scale is the cells to a key,
  // in units of 2^-32, and the high half is the bits that a distance loses first. Its bounds are,
  // in 16 bits each, its first cell and how many follow. One address serves for all three.
  enum { ORIGIN = 0, SCALE = PIECES, BOUNDS = 2 * PIECES };
  Key tree[PIECES], table[3 * PIECES];
  int pieces;  // A power of two. The last one is repeated.

  // It must be in shared memory. The grids of adjacent columns are interleaved there, so that each
  // has banks of its own.
  template <int N>
  DEVICE void locate(const Team<N>& team, unsigned (&cells)[N], int count, int column = 0,
                     int columns = 1) const {
    Key keys[N];
    EACH_OF (one, N) keys[one] = key_of(team.bits[one]);
    if (sizeof(Bits) == 1) {
      EACH_OF (one, N)
        cells[one] = keys[one] - LEAST_BYTE + (table[BOUNDS + columns + column] & 0xFFFF);
      return;
    }
    find_starts(keys, tree + column, count, columns, __cvta_generic_to_shared(table + column),
                cells);
    EACH_OF (one, N)
      cells[one] =
          cell_in(static_cast<const Key*>(__cvta_shared_to_generic(cells[one])), keys[one]);
  }

  static DEVICE unsigned cell_in(const Key* piece, Key key) {
    const unsigned bounds = piece[BOUNDS];
    uint2 scale = {unsigned(piece[SCALE])}, along = {unsigned(key) - unsigned(piece[ORIGIN])};
    if (sizeof(Key) == 8)
      scale = halves(piece[SCALE]), along = halves(distance(piece[ORIGIN], key) >> scale.y);
    return min(__umulhi(along.y ? ALL : along.x, scale.x), bounds >> 16) + (bounds & 0xFFFF);
  }

  DEVICE Key start(int piece) const { return Key(Span(Long(table[ORIGIN + piece])) + 1); }

  // Whether a cell can hold only one key. If so, it is written.
  DEVICE bool has_one_key(unsigned cell, Key& key) const {
    const Key* bounds = table + BOUNDS;
    const int piece =
        count_passing(pieces, [&](int at) { return (bounds[at] & 0xFFFF) <= cell; }) - 1;
    const unsigned within = cell - (bounds[piece] & 0xFFFF);
    if (table[SCALE + piece] != Key(ONE_KEY_EACH) || within >= bounds[piece] >> 16) return false;
    return key = Key(Span(Long(start(piece))) + within), true;
  }

  DEVICE void copy(int piece, const Grid& from, int at, int first_cell = 0) {
    tree[piece] = from.tree[at];
    EACH_OF (part, 3) table[part * PIECES + piece] = from.table[part * PIECES + at];
    table[BOUNDS + piece] += first_cell;
  }

  // It has `cells`, and one more for the rest.
  DEVICE void set(int piece, Key start, Span range, unsigned first, unsigned cells) {
    const int shift = sizeof(Key) == 4 ? 0 : max(0, 33 - __clzll(range));
    const Span scale = range < cells ? ONE_KEY_EACH : (Span(cells) << 32) / ((range >> shift) + 2);
    table[ORIGIN + piece] = Key(Span(Long(start)) - 1);
    table[SCALE + piece] = Key(Span(shift) << 32 | scale);
    table[BOUNDS + piece] = first | (range < cells ? unsigned(range) + 1 : cells) << 16;
  }
};

template <int SIZE>
struct Sample {
  Key keys[SIZE];
  unsigned short cells[SIZE];
  int size;

  // One key from each stratum, in order; or the whole of a row that is no longer.
  DEVICE void draw(const Row& row, int count) {
    const int bits = 31 - __clz(count);
    const unsigned stratum = min(row.length >> bits, Long(ALL));
#pragma unroll 4
    for (int at = threadIdx.x; at < count; at += THREADS) {
      const Long place =
          row.length <= count ? at : (at * row.length >> bits) + scattered(at, stratum);
      keys[at] = place < row.length ? key_of(row[place]) : HIGHEST;
    }
    if (threadIdx.x == 0) size = count;
    sort(keys, count);
  }

  DEVICE int below_highest() const {
    if (keys[size - 1] < HIGHEST) return size;
    return count_passing(size, [&](int at) { return keys[at] < HIGHEST; });
  }

  // If one key fills most of the cell, this is it. Otherwise any key will do.
  DEVICE Key middle_of(unsigned cell) const {
    const int first = count_passing(size, [&](int at) { return cells[at] < cell; });
    const int last = count_passing(size, [&](int at) { return cells[at] <= cell; });
    return keys[min((first + last) / 2, size - 1)];
  }
};

// Returns where to cut the sampled keys from `first` to before `last`, or zero. It takes a warp.
//
// They are cut where they stray furthest from an even spread: if that is far, or if a cell would
// be crowded with different keys. The sample has `size` keys, and the piece would get `cells`.
DEVICE int best_cut(const Key* keys, int first, int last, int size, float cells) {
  const float range = distance(keys[first], keys[last - 1]), each = 1.0f / (last - first);
  if (range < cells) return 0;
  const float scale = 1 / range, width = range / cells;
  const int crowd = max(4, size / 128);
  unsigned best = 0;
  bool is_crowded = false;
#pragma unroll 2
  for (int at = first + 1 + threadIdx.x % WARP; at < last; at += WARP) {
    const Key key = keys[at], before = keys[at - 1];
    const float share = (at - first) * each;
    const float stray = fmaxf(distance(keys[first], key) * scale - share,
                              share - distance(keys[first], before) * scale);
    if (before < key) best = max(best, unsigned(fmaxf(stray, 0) * 65535) << 16 | at);
    const float reach = at - crowd < first ? 0 : distance(keys[at - crowd], key);
    is_crowded |= reach > 0 && reach < width;
  }
  EACH_OF (bit, 5) best = max(best, __shfl_xor_sync(ALL, best, 1 << bit));
  const bool is_uneven = 64 * (last - first) > size && (best >> 16) > 65535 * (0.15f + sqrtf(each));
  return __any_sync(ALL, is_crowded) || is_uneven ? best & 0xFFFF : 0;
}

// Lays out a grid of `cells`, in at most `most` pieces. NaNs go to the last cell but one.
template <int PIECES, int SIZE>
DEVICE void plan(Sample<SIZE>& sample, int most, int cells, Grid<PIECES>& grid) {
  __shared__ int firsts[PIECES], lasts[PIECES], cuts[PIECES], made;  // A cut of zero is final.
  const Key* keys = sample.keys;
  const int size = sample.below_highest();
  if (threadIdx.x == 0) firsts[0] = 0, cuts[0] = lasts[0] = size, made = size > 0;
  int count = 0;
  for (__syncthreads(); count < min(made, most - 2); __syncthreads()) {
    count = min(made, most - 2);
    int own = 0;  // Each lane holds the cut of one of its warp's pieces.
#pragma unroll 1
    for (int piece = threadIdx.x / WARP; piece < count; piece += WARPS) {
      if (!cuts[piece]) continue;
      const int first = firsts[piece], last = lasts[piece];
      const int cut = best_cut(keys, first, last, size, float(cells) * (last - first) / size);
      if (threadIdx.x % WARP == piece / WARPS) own = cut;
    }
    __syncthreads();
    const int piece = threadIdx.x % WARP * WARPS + threadIdx.x / WARP;
    const int added = own ? atomicAdd(&made, 1) : most;
    if (piece < count) cuts[piece] = own;
    if (added < most - 2)
      lasts[added] = lasts[piece], cuts[added] = firsts[added] = lasts[piece] = own;
  }
  const int pieces = 2 << 31 - __clz(count + 1), spare = cells - 3 - 2 * count;
  EACH (at, pieces) {
    if (at >= count) {
      if (at == count) grid.set(0, LOWEST, 0, 0, 0), grid.pieces = pieces;
      else grid.set(at, HIGHEST, 0, cells - 2, 1);
      continue;
    }
    const int first = firsts[at], last = lasts[at], before = first * spare / size;
    int order = 0;
    for (int other = 0; other < count; ++other) order += firsts[other] < first;
    // A piece reaches a little past its sampled keys, as the data do: towards zero, for one.
    const Key low = keys[first], high = keys[last - 1];
    const int near = min(7, last - 1 - first);
    const Span range = distance(low, high);
    const auto reach = [&](Span inside, Span gap) { return 2 * min(inside, min(range, gap) / 4); };
    const Key previous = first ? keys[first - 1] : LOWEST,
              next = last < size ? keys[last] : HIGHEST;
    const Span down = reach(distance(low, keys[first + near]), distance(previous, low));
    const Span up = reach(distance(keys[last - 1 - near], high), distance(high, next));
    const int first_cell = 1 + 2 * order + before, own_cells = 1 + last * spare / size - before;
    if (sizeof(Bits) == 1) grid.set(1, LEAST_BYTE, BYTES - 1, 1, BYTES);
    else grid.set(1 + order, Key(Span(Long(low)) - down), down + range + up, first_cell, own_cells);
  }
  __syncthreads();
  EACH (node, pieces) grid.tree[node] = grid.start(start_at(node, pieces));
  EACH (at, sample.size) {
    const int piece = count_passing(pieces, [&](int own) { return grid.start(own) <= keys[at]; });
    sample.cells[at] = grid.cell_in(grid.table + piece - 1, keys[at]);
  }
}
