// Passes that place each key among a row's sorted cuts: to count, and to gather windows of ranks.

// Some rows, each with `count` cuts, a power of two. The first cut is not looked at. A row is
// shared among `parts` blocks.
struct CutRows {
  const char* data;
  Long stride, rows, parts, count;
  const Long* offsets;
  const Long* lengths;
  const Key* cuts;
  Span* totals;  // Of the keys from each cut to the next.

  // Adds up the totals, and shows `visit` each key with its row and its gap.
  template <class Visit>
  DEVICE void tally(Visit visit) const {
    __shared__ Key tree[MAX_CUTS];
    __shared__ unsigned counts[MAX_CUTS];
    for (Long task = blockIdx.x; task < rows * parts; task += gridDim.x) {
      const Long index = task / parts;
      EACH (at, count) {
        tree[at] = cuts[index * count + start_at(at, count)];
        counts[at] = 0;
      }
      __syncthreads();
      const Row row{data + offsets[index], stride, lengths[index]};
      for_each_team(row, Share::of(task % parts, parts), [&](auto team) {
        Key keys[team.N];
        unsigned gaps[team.N];
        EACH_OF (one, team.N) keys[one] = key_of(team.bits[one]);
        find_starts(keys, tree, count, 1, 0, gaps);
        EACH_OF (one, team.N) {
          gaps[one] /= sizeof(Key);
          visit(index, gaps[one], keys[one]);
        }
        count_cells(gaps, counts);
      });
      __syncthreads();
      EACH (at, count)
        if (counts[at]) atomicAdd(&totals[index * count + at], counts[at]);
    }
  }
};

KERNEL count_rows(CutRows rows) {
  rows.tally([](Long, unsigned, Key) {});
}

// Consecutive ranks of one row, whose first and last keys are known. The keys strictly between
// those two lie in an odd gap. All the others are ties with one or the other.
struct Window {
  Long start, size;  // In ranks.
  Long place;        // In the output.
  Long low, high;
  Span filled;
};

// Copies the keys inside each row's `k` windows to the output, in any order.
KERNEL gather_windows(CutRows rows, Window* windows, Long k, Key* out) {
  rows.tally([&](Long row, unsigned gap, Key key) {
    if (gap % 2 == 0 || gap / 2 >= k) return;
    Window& window = windows[row * k + gap / 2];
    const Long at = atomicAdd(&window.filled, 1);
    if (at < window.size) out[window.place + at] = key;
  });
}

// A block adds one window's ties, and sorts it unless it has over `most_sorted` keys.
KERNEL finish_windows(CutRows rows, const Window* windows, Long k, Key* out, Long most_sorted) {
  const Window window = windows[blockIdx.x];
  const Span* totals = rows.totals + blockIdx.x / k * rows.count;
  Long up_to_low = 0;
  for (int gap = 0; gap <= 2 * (blockIdx.x % k); ++gap) up_to_low += totals[gap];
  const Long low_ties = up_to_low - window.start;
  const Long inside = min(Long(window.filled), window.size);
  Key* keys = out + window.place;
  EACH (at, window.size - inside) keys[inside + at] = at < low_ties ? window.low : window.high;
  if (window.size <= most_sorted) sort(keys, window.size);
}
