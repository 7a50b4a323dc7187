// The search of short_rows.cuh for rows that have many blocks each, with a launch for each step.
//
// Counting a share of a very long row shows which cells may hold a rank. Those are opened: the pass
// that counts everything also spills their values. If each rank then is in an open cell, only the
// spill is gathered from, and the row has been read once.

constexpr int LONG_PIECES = 256, LONG_SAMPLE = 4096;
constexpr unsigned OPEN = 1u << 31;  // In a block's count, so that adding to it also tells that.
constexpr float DEVIATIONS = 4.5f;

// The host's plan for a row. Its room in the scratch starts with a spill for each of its blocks.
struct LongRow {
  Long offset, length, start, room, blocks, spill;
};

// A block takes one part of one row, or of adjacent columns.
struct Part {
  Long row, part;
};

struct LongSearch {
  Grid<LONG_PIECES> grid;
  Sample<LONG_SAMPLE> sample;
  unsigned owners[LONG_CELLS];
  bool is_open[LONG_CELLS];
  unsigned has_spill, is_pending;
};
static_assert(sizeof(LongSearch) <= SEARCH_BYTES, "module.py must allow more");

// All the kernels here take it. A row has `cells` + 1 counts.
struct Job {
  const char* data;
  Long stride, rows, column_bits, cells;
  const LongRow* plans;
  const Part* parts;
  LongSearch* searches;
  Span* counts;
  unsigned* spilled;  // By each block.
  Bits* scratch;

  DEVICE Row row(Long index) const {
    return index < rows ? Row{data + plans[index].offset, stride, plans[index].length} : Row{};
  }

  DEVICE Span* counts_of(Long index) const { return counts + index * (cells + 1); }
};

// What a block needs to read its part. Columns share out its grid and its cells.
struct Reader {
  int first_row, columns, column, pieces;
  Share share;

  DEVICE Reader(const Job& job, Grid<LONG_PIECES>& grid) {
    const Part own = job.parts[blockIdx.x];
    first_row = own.row, columns = min(1LL << job.column_bits, job.rows - own.row);
    column = threadIdx.x & (1 << job.column_bits) - 1, pieces = 0;
    share = Share::of(own.part, job.plans[first_row].blocks, job.column_bits);
    if (column >= columns) return;
    const Grid<LONG_PIECES>& from = job.searches[first_row + column].grid;
    pieces = from.pieces;
    EACH (at, pieces << job.column_bits)
      grid.copy(at, from, at >> job.column_bits, column * job.cells);
  }

  DEVICE Bits* spill(const Job& job) const {
    const LongRow& plan = job.plans[first_row];
    return job.scratch + plan.start + share.warp / WARPS * plan.spill;
  }
};

KERNEL plan_rows(Job job) {
  __shared__ Sample<LONG_SAMPLE> sample;
  LongSearch& search = job.searches[blockIdx.x];
  sample.draw(job.row(blockIdx.x), LONG_SAMPLE);
  plan(sample, LONG_PIECES >> job.column_bits, job.cells, search.grid);
  EACH (at, LONG_SAMPLE) {
    search.sample.keys[at] = sample.keys[at];
    search.sample.cells[at] = sample.cells[at];
  }
  EACH (at, job.cells + 1) job.counts_of(blockIdx.x)[at] = 0;
  if (threadIdx.x == 0) search.sample.size = LONG_SAMPLE, search.has_spill = false;
}

KERNEL sweep(Job job, Long step) {
  __shared__ Grid<LONG_PIECES> grid;
  __shared__ unsigned counts[LONG_CELLS], spilled, room;
  __shared__ Bits* spill;
  const Reader reader(job, grid);
  const LongSearch& search = job.searches[reader.first_row];
  const bool spills = search.has_spill;
#pragma unroll 8
  for (int at = threadIdx.x; at < LONG_CELLS; at += THREADS)
    counts[at] = spills && search.is_open[at] ? OPEN : 0;
  if (threadIdx.x == 0)
    spilled = 0, room = job.plans[reader.first_row].spill, spill = reader.spill(job);
  __syncthreads();
  const auto visit = [&](auto team) {
    unsigned before[team.N], open = 0;
    grid.locate(team, before, reader.pieces, reader.column, 1 << job.column_bits);
    count_cells(before, counts);
    if (!spills) return;
    EACH_OF (one, team.N) open += before[one] / OPEN;
    if (!open) return;
    const unsigned place = atomicAdd(&spilled, open);
    if (place + open > room) return;
    Bits* next = spill + place;
    EACH_OF (one, team.N)
      if (before[one] & OPEN) *next++ = team.bits[one];
  };
  for_each_team(job.row(reader.first_row + reader.column), reader.share, visit, step);
  __syncthreads();
  const Long first = job.parts[opaque(blockIdx.x)].row;  // Read again, to spare registers.
  for (Long row = first; row < min(first + (1 << job.column_bits), job.rows); ++row)
    EACH (at, job.cells) {
      const unsigned count = counts[(row - first) * job.cells + at] & ~OPEN;
      if (count) atomicAdd(&job.counts_of(row)[at], count);
    }
  if (threadIdx.x == 0) job.spilled[blockIdx.x] = spilled;
}

// Takes a share's counts, and `k` pairs of levels. It opens nothing if the spill is too small.
KERNEL open_cells(Job job, const float* levels, Long k) {
  __shared__ int ends[2 * MAX_TARGETS];
  __shared__ unsigned marks[LONG_CELLS / 32];
  __shared__ Span shares[THREADS];
  __shared__ Grid<LONG_PIECES> grid;
  LongSearch& search = job.searches[blockIdx.x];
  Span* below = job.counts_of(blockIdx.x);
  const float seen = accumulate(below, job.cells + 1), valid = below[job.cells - 2];
  EACH (at, 2 * k) {
    const float level = levels[at], margin = DEVIATIONS * sqrtf(valid * level * (1 - level)) + 12;
    const float rank = level * valid + (at % 2 ? margin : -margin);
    ends[at] = count_passing(job.cells - 3, [&](int cell) { return below[cell + 1] <= rank; });
  }
  EACH (at, LONG_CELLS / 32) marks[at] = 0;
  EACH (at, search.grid.pieces) grid.copy(at, search.grid, at);
  if (threadIdx.x == 0) grid.pieces = search.grid.pieces;
  __syncthreads();
  EACH (at, k)
    for (int cell = ends[2 * at]; cell <= ends[2 * at + 1]; ++cell)
      atomicOr(&marks[cell / 32], 1u << cell % 32);
  __syncthreads();
  Span open = 0;
  EACH (cell, LONG_CELLS) {
    Key key;
    if ((search.is_open[cell] = marks[cell / 32] >> cell % 32 & 1 && !grid.has_one_key(cell, key)))
      open += below[cell + 1] - below[cell];
  }
  shares[threadIdx.x] = open;
  const float share = accumulate(shares, THREADS) / seen;
  EACH (at, job.cells + 1) below[at] = 0;
  const LongRow& plan = job.plans[blockIdx.x];
  if (threadIdx.x == 0)
    search.has_spill = share > 0 && share * plan.length < plan.blocks * plan.spill;
}

// Begins a round. With `ranks` it aims the targets first, and `sums` the counts if they are raw.
KERNEL choose(Job job, Target<Span>* targets, Long k, const Long* ranks, Long sums) {
  LongSearch& search = job.searches[blockIdx.x];
  const LongRow& plan = job.plans[blockIdx.x];
  Span* below = job.counts_of(blockIdx.x);
  const Span spills = plan.blocks * plan.spill;
  targets += blockIdx.x * k;
  if (sums) accumulate(below, job.cells + 1);
  bool is_pending = false, is_missed = !search.has_spill;
  EACH (at, k) {
    Target<Span>& own = targets[at];
    if (ranks) own.aim(ranks[blockIdx.x * k + at], below, job.cells, search.grid, search.sample);
    is_pending |= own.is_pending;
    is_missed |= own.is_pending && (!search.is_open[own.cell] || own.need > plan.room - spills);
  }
  if (!is_missed)
    EACH (at, plan.blocks) is_missed |= job.spilled[blockIdx.x * plan.blocks + at] > plan.spill;
  is_pending = __syncthreads_or(is_pending), is_missed = __syncthreads_or(is_missed);
  const Span taken = is_missed ? 0 : spills;
  share_room<MAX_TARGETS>(targets, k, search.owners, job.cells, Span(plan.room - taken));
  EACH (at, k) targets[at].room.place += plan.start + taken;
  if (threadIdx.x == 0) search.has_spill = !is_missed, search.is_pending = is_pending;
}

KERNEL gather(Job job, Target<Span>* targets, Long k) {
  __shared__ Grid<LONG_PIECES> grid;
  __shared__ unsigned short owners[LONG_CELLS];
  __shared__ Room<Span> rooms[MAX_TARGETS];
  const Reader reader(job, grid);
  const LongSearch* searches = job.searches + reader.first_row;
  bool is_pending = false;
  for (int column = 0; column < reader.columns; ++column) is_pending |= searches[column].is_pending;
  if (!is_pending) return;
  targets += reader.first_row * k;
  for (int column = 0; column < reader.columns; ++column)
#pragma unroll 8
    for (int at = threadIdx.x; at < job.cells; at += THREADS) {
      const unsigned owner = searches[column].owners[at];
      owners[column * job.cells + at] = owner == NO_TARGET ? owner : column * k + owner;
    }
  EACH (at, reader.columns * k) rooms[at] = targets[at].room;
  __syncthreads();
  const bool has_spill = searches->has_spill;
  const Row row = has_spill ? row_of(reader.spill(job), job.spilled[blockIdx.x])
                            : job.row(reader.first_row + reader.column);
  for_each_team(row, has_spill ? Share::of() : reader.share, [&](auto team) {
    unsigned own[team.N];
    grid.locate(team, own, reader.pieces, reader.column, 1 << job.column_bits);
    EACH_OF (one, team.N) own[one] = owners[own[one]];
    for_each_owned(team, own, [&](Bits bits, unsigned owner) {
      rooms[owner].keep(bits, targets[owner].filled, job.scratch);
    });
  });
}

// Ends a round. The table says where among the kept values each answer is, or else what it is.
KERNEL settle(Job job, Target<Span>* targets, Long k, Long* table) {
  const Long size = job.rows * k, first = blockIdx.x * k;
  EACH (at, k) {
    Target<Span>& own = targets[first + at];
    Target<Span>::Side side = {};
    if (own.is_pending)
      side = own.settle(targets[first + job.searches[blockIdx.x].owners[own.cell]]);
    Long* entry = table + first + at;
    entry[0] = side.start * sizeof(Bits), entry[size] = side.length, entry[2 * size] = side.rank;
    entry[3 * size] = own.room.pivot, entry[4 * size] = own.is_pending;
  }
}

// Writes stretches of keys, each from `values` or else from `keys`. One with no source is its tie.
struct Stretch {
  Long length, place, source, tie;
};

KERNEL copy_keys(const Stretch* stretches, const Bits* values, const Key* keys, Key* out) {
  const Stretch own = stretches[blockIdx.x];
#pragma unroll 4
  for (Long at = threadIdx.x; at < own.length; at += THREADS)
    out[own.place + at] = own.source < 0 ? Key(own.tie)
                          : values       ? key_of(values[own.source + at])
                                         : keys[own.source + at];
}
