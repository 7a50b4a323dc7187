// Kernels that give each row one block.

constexpr int SHORT_PIECES = 128, SHORT_SAMPLE = 1024, SHORT_CELLS = 4096;
constexpr int SORTED = 512;  // A row that is no longer is its own sample.

// Returns the key of a rank by halving the range, and snapping it to the keys. A whole warp calls
// it, and each run of `lanes` has a row of its own.
DEVICE Key bisect(const Row& row, unsigned rank, int lanes) {
  constexpr int HELD = 4;  // Most rows here are so short that they stay in registers.
  const unsigned lane = threadIdx.x & lanes - 1, length = row.length;
  const auto load = [&](Span first, Key(&keys)[HELD]) {
    EACH_OF (one, HELD) keys[one] = key_of(row[min(first + one * lanes, Span(length - 1))]);
    EACH_OF (one, HELD)
      if (first + one * lanes >= length) keys[one] = HIGHEST;
  };
  Key low = LOWEST, high = length ? HIGHEST : LOWEST, held[HELD] = {};
  if (length) load(lane, held);
  while (__any_sync(ALL, low < high)) {
    const Key middle = Key(Span(Long(low)) + distance(low, high) / 2);
    unsigned under = 0;
    Key below = low, above = high, more[HELD];
    const auto compare = [&](const Key(&keys)[HELD]) {
      EACH_OF (one, HELD) {
        if (keys[one] <= middle) ++under, below = max(below, keys[one]);
        else above = min(above, keys[one]);
      }
    };
    compare(held);
#pragma unroll 1
    for (Span at = lane + HELD * lanes; at < length && low < high; at += HELD * lanes)
      load(at, more), compare(more);
#pragma unroll 1
    for (int step = lanes / 2; step; step /= 2) under += __shfl_xor_sync(ALL, under, step);
    // Either end is wanted as a maximum, the upper one with its bits flipped.
    Key end = rank < under ? below : ~above;
#pragma unroll 1
    for (int step = lanes / 2; step; step /= 2) end = max(end, __shfl_xor_sync(ALL, end, step));
    if (rank < under) high = end;
    else if (low < high) low = ~end;
  }
  return low;
}

struct ShortSearch {
  // What is asked is here too, since the passes need all of a thread's registers.
  Row row;
  const Long* ranks;
  Key* found;
  Long* highest;  // How often the row has the highest key.
  Bits* kept;
  int k, room;
  unsigned needed;  // By the targets' cells. It only guides, so it may wrap.

  struct Memory {
    short size = 0;  // The last grid's cells.
    unsigned char wary = 0,
                  patience = 0;  // Rows that get a new grid: now, and after the next miss.
  };

  Grid<SHORT_PIECES> grid;
  Sample<SHORT_SAMPLE> sample;
  Target<unsigned> targets[THREADS];
  unsigned cells[SHORT_CELLS + 1];  // Their counts, then the totals before each, then their owners.

  DEVICE unsigned rank_at(int at) const { return max(0LL, min(ranks[at], row.length - 1)); }
  DEVICE int size() const { return min(Long(SHORT_CELLS), 512 + row.length / 4); }

  // The rows of a batch are often alike, so a grid is kept while it suits them.
  DEVICE void select(Memory& memory) {
    const int length = min(row.length, 1LL << 30);
    for (bool is_new = length <= SORTED || size() != memory.size || memory.wary;; is_new = true) {
      if (is_new) {
        memory.wary -= memory.wary > 0;
        sample.draw(row, length <= SORTED   ? 2 << 31 - __clz(length - 1 | 1)
                         : length < 1 << 14 ? 128
                         : length < 1 << 17 ? 512
                                            : SHORT_SAMPLE);
        memory.size = length <= SORTED ? 0 : size();
        if (!memory.size) {
          EACH (at, k) found[at] = sample.keys[rank_at(at)];
          if (threadIdx.x == 0) *highest = length - sample.below_highest();
          return;
        }
        plan(sample, SHORT_PIECES, size(), grid);
      }
      count();
      if (is_new) break;
      memory.wary = needed <= room ? 0 : memory.patience;
      memory.patience = needed <= room ? 0 : min(2 * memory.patience + 1, 63);
      if (needed <= room) break;
    }
    while (__syncthreads_or(threadIdx.x < k && targets[threadIdx.x].is_pending)) {
      share_room<THREADS>(targets, k, cells, size(), unsigned(room));
      gather();
      __syncthreads();
      pick();
      __syncthreads();
    }
  }

  DEVICE void count() {
    EACH (at, size() + 1) cells[at] = 0;
    if (threadIdx.x == 0) needed = 0;
    __syncthreads();
    for_each_team(row, Share::of(), [&](auto team) {
      unsigned homes[team.N];
      grid.locate(team, homes, grid.pieces);
      count_cells(homes, cells);
    });
    accumulate(cells, size() + 1);
    if (threadIdx.x == 0) *highest = cells[size()] - cells[size() - 2];
    EACH (at, k) {
      targets[at].aim(rank_at(at), cells, size(), grid, sample);
      found[at] = targets[at].room.pivot;
      // A cell with an eighth of the room would keep its lanes long after the others.
      if (targets[at].is_pending)
        atomicAdd(&needed, targets[at].size > room / 8 ? room : targets[at].size);
    }
    __syncthreads();
  }

  DEVICE void gather() {
    for_each_team(row, Share::of(), [&](auto team) {
      unsigned owners[team.N];
      grid.locate(team, owners, grid.pieces);
      EACH_OF (one, team.N) owners[one] = cells[owners[one]];
      for_each_owned(team, owners, [&](Bits bits, unsigned owner) {
        targets[owner].room.keep(bits, targets[owner].filled, kept);
      });
    });
  }

  // A cell that could never fit in the room is left where it is, and the whole row is searched.
  DEVICE void pick() {
    const int lanes = min(THREADS / k, row.length < 1 << 14 ? 4 : WARP);
    const int lane_bits = 31 - __clz(lanes), at = threadIdx.x >> lane_bits;
    const bool is_pending = at < k && targets[at].is_pending;
    Target<unsigned> own;
    Row among = {};
    unsigned rank = 0;
    if (is_pending) {
      own = targets[at];
      const auto side = own.settle(targets[cells[own.cell]]);
      among = row_of(kept + side.start, side.length), rank = side.rank;
      if (own.is_pending && own.need > room)
        among = row, rank = rank_at(at), own.is_pending = false;
    }
    __syncthreads();
    const bool speaks = is_pending && !(threadIdx.x & (1 << lane_bits) - 1);
    if (speaks) targets[at].need = own.need, targets[at].is_pending = own.is_pending;
    const Key key = bisect(among, rank, 1 << lane_bits);
    if (speaks && among.length) found[at] = key;
  }
};

// Two passes over each row: one counts by cell, and one gathers. An empty row is left alone.
// A row has up to THREADS ranks. Their table and that of the answers each have a pitch.
KERNEL select_rows(const char* data, Long stride, const Long* offsets, const Long* lengths,
                   Long rows, const Long* ranks, Long ranks_pitch, Long k, Key* found,
                   Long found_pitch, Long* highest, Bits* kept, Long room) {
  __shared__ ShortSearch search;
  ShortSearch::Memory memory;
  for (unsigned index = blockIdx.x; index < rows; index += gridDim.x) {
    if (threadIdx.x == 0) {
      search.row = {data + offsets[index], stride, lengths[index]};
      search.ranks = ranks + index * ranks_pitch, search.found = found + index * found_pitch;
      search.highest = highest + index, search.kept = kept + blockIdx.x * room;
      search.k = k, search.room = min(room, 1LL << 30);
    }
    __syncthreads();
    if (search.row.length) search.select(memory);
    __syncthreads();
  }
}
