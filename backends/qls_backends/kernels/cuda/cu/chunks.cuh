// One chunk's share of a pass that the host has planned, as sweep.hpp does on a CPU.

// The cells of a piece are 2^shift keys wide, but for the last, which reaches to the next piece.
struct Piece {
  Long start, shift, first_cell, last_cell;
};

// The host's plan, and room for the results. The last piece is repeated up to a power of two.
struct ChunkJob {
  const char* data;
  Long stride, length, piece_count, cells, room;
  const Piece* pieces;
  const Long* pivots;  // For each cell, a key that is only counted. So ties take no room.
  const Long* is_kept;
  Span* totals;  // For each cell; then how many keys are NaN, and how many are to be kept.
  Key* kept;
};

// The first CHUNK_CELLS cells are counted in shared memory, and any others directly in the totals.
KERNEL tally_chunk(ChunkJob job) {
  __shared__ Key tree[CHUNK_PIECES], starts[CHUNK_PIECES];
  __shared__ unsigned short first_cells[CHUNK_PIECES], spans[CHUNK_PIECES];
  __shared__ unsigned char shifts[CHUNK_PIECES];
  __shared__ unsigned counts[CHUNK_CELLS];
  EACH (at, job.piece_count) {
    const Piece piece = job.pieces[at];
    tree[at] = job.pieces[start_at(at, job.piece_count)].start;
    starts[at] = piece.start;
    shifts[at] = piece.shift;
    first_cells[at] = piece.first_cell;
    spans[at] = piece.last_cell - piece.first_cell;
  }
  const int shared_cells = min(job.cells, Long(CHUNK_CELLS));
  EACH (cell, shared_cells) counts[cell] = job.is_kept[cell] ? OPEN : 0;
  __syncthreads();

  unsigned nans = 0;
  const auto take = [&](Key key, unsigned piece) {
    const Span within = distance(starts[piece], key) >> shifts[piece];
    const unsigned cell = first_cells[piece] + min(within, Span(spans[piece]));
    nans += KIND == 'f' && key == HIGHEST;
    if (cell < CHUNK_CELLS) {
      if (!(atomicAdd(&counts[cell], 1) & OPEN)) return;
    } else {
      atomicAdd(&job.totals[cell], 1);
      if (!job.is_kept[cell]) return;
    }
    if (key == job.pivots[cell]) return;
    const Long place = atomicAdd(&job.totals[job.cells + 1], 1);
    if (place < job.room) job.kept[place] = key;
  };
  const Row row{job.data, job.stride, job.length};
  for_each_team(row, Share::of(blockIdx.x, gridDim.x), [&](auto team) {
    Key keys[team.N];
    unsigned pieces[team.N];
    EACH_OF (one, team.N) keys[one] = key_of(team.bits[one]);
    find_starts(keys, tree, job.piece_count, 1, 0, pieces);
    EACH_OF (one, team.N) take(keys[one], pieces[one] / sizeof(Key));
  });
  __syncthreads();

  EACH (cell, shared_cells)
    if (const unsigned count = counts[cell] & ~OPEN) atomicAdd(&job.totals[cell], count);
  if (nans) atomicAdd(&job.totals[job.cells], nans);
}
