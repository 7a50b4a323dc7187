// What a launch would cost a GPU. Threads run one by one and leave a trail each. At every barrier
// the trails of a warp's lanes are walked again in step, as the hardware would run them.
enum { MAX_LAUNCHES = 1 << 16, SECTOR = 32, LINE = 128, BANKS = 32, HEAT = 1 << 16 };

struct Launch {
  char name[48];
  u64 threads, shared_bytes;  // Of one block.
  u64 blocks, sectors, wavefronts, issued, integer, doubles;
  u64 hottest;          // The most atomics on one global address.
  u64 longest, clocks;  // That a block takes with a processor to itself: the most, and their sum.
  u64 chain;            // The blocks' dependent clocks, if no warp ever waited for another.
} launches[MAX_LAUNCHES];
u64 launch_count;

static struct Launch own;  // The running block's. Its `clocks` are its chain.
static u32 heat[HEAT], weight;

// So long a trail is that of a loop over the data. There the first warp stands for all.
static int is_long(void) { return machine.trails[0].next - machine.trails[0].first > 2048; }

void stand_in_lengthen(struct Trail* trail) {
  const size_t size = trail->next - trail->first, room = 2 * size + 256;
  trail->first = realloc(trail->first, room * sizeof *trail->first);
  trail->next = trail->first + size, trail->end = trail->first + room;
}

struct Launch* stand_in_launch(const char* name, u64 bytes) {
  struct Launch* launch = &launches[launch_count % MAX_LAUNCHES];
  launch_count += machine.is_metered;
  *launch = (struct Launch){.sectors = bytes / SECTOR};
  snprintf(launch->name, sizeof launch->name, "%s", name);
  return launch;
}

static u64 larger(u64 a, u64 b) { return a > b ? a : b; }

static inline int distinct(const u64* addresses, int count, const int unit) {
  u64 seen[32];
  int found = 0;
  for (int lane = 0; lane < count; ++lane) {
    int at = found;
    while (at && seen[at - 1] != addresses[lane] / unit) --at;
    if (!at) seen[found++] = addresses[lane] / unit;
  }
  return found;
}

// Lanes that read one word share a turn at its bank. Atomics do not.
static int turns(const u64* addresses, int count, int size, int how) {
  const int width = size < 4 ? 4 : size, together = LINE / width;
  int total = 0;
  for (int first = 0; first < count; first += together) {
    u64 words[BANKS][32];
    u8 depths[BANKS] = {};
    int deepest = 0;
    for (int lane = first; lane < count && lane < first + together; ++lane) {
      const u64 word = addresses[lane] >> __builtin_ctz(width), bank = word & together - 1;
      int at = how == ATOMIC ? 0 : depths[bank];
      while (at && words[bank][at - 1] != word) --at;
      if (!at) words[bank][depths[bank]++] = word, deepest = larger(deepest, depths[bank]);
    }
    total += deepest;
  }
  return total;
}

// One instruction of a warp. Returns the clocks that it adds to the warp's chain.
static u64 access(const u64* addresses, int count, int size, int how) {
  if (addresses[0] - (u64)machine.shared < sizeof machine.shared) {
    const int taken = turns(addresses, count, size, how);
    if (how != ATOMIC || size == 4) return own.wavefronts += weight * taken, 2 * (taken - 1);
    // It is a loop of a load, a sum and a compare-and-swap.
    return own.wavefronts += weight * 3 * taken, own.issued += weight * 3 * taken, 40 * taken;
  }
  const int lines = distinct(addresses, count, LINE);
  own.sectors += weight * distinct(addresses, count, SECTOR), own.wavefronts += weight * lines;
  for (int lane = 0; lane < count && how == ATOMIC; ++lane)
    own.hottest = larger(own.hottest, heat[addresses[lane] / 4 * 0x9E3779B97F4A7C15u >> 48] += weight);
  return 2 * (lines - 1);
}

static u64 walk_warp(struct Trail* trails, int lanes) {
  const struct Step* at[32];
  u32 orders[32];
  u64 chain = 0, addresses[32];
  for (int lane = 0; lane < lanes; ++lane) {
    at[lane] = trails[lane].first;
    orders[lane] = at[lane] < trails[lane].next ? ((struct Stretch*)at[lane]->what)->order : -1;
  }
  for (;;) {
    u32 lowest = -1;
    int active[32], count = 0;
    for (int lane = 0; lane < lanes; ++lane) lowest = orders[lane] < lowest ? orders[lane] : lowest;
    if (lowest == -1) break;
    for (int lane = 0; lane < lanes; ++lane) active[count] = lane, count += orders[lane] == lowest;
    const struct Stretch* stretch = (struct Stretch*)at[active[0]]->what;
    own.issued += weight * stretch->issued, own.integer += weight * stretch->integer;
    own.doubles += weight * stretch->doubles, chain += stretch->clocks;
    for (int one = 0; one < count; ++one) ++at[active[one]];
    for (;;) {  // Its loads and stores, each with the lanes that made it.
      const struct Step* first = 0;
      int found = 0;
      for (int one = 0; one < count; ++one) {
        const struct Step* step = at[active[one]];
        if (step < trails[active[one]].next && step->site && (!first || step->site < first->site)) first = step;
      }
      if (!first) break;
      for (int one = 0; one < count; ++one)
        if (at[active[one]] < trails[active[one]].next && at[active[one]]->site == first->site)
          addresses[found++] = at[active[one]]++->what;
      chain += access(addresses, found, first->size, first->how);
    }
    for (int one = 0; one < count; ++one) {
      const int lane = active[one];
      const struct Stretch* next = at[lane] < trails[lane].next ? (struct Stretch*)at[lane]->what : 0;
      orders[lane] = !next ? -1 : next->order <= stretch->order && next->function == stretch->function ? next->latch : next->order;
    }
  }
  return chain;
}

// A block goes on from a barrier when its slowest warp arrives.
static void walk_block(u32 threads) {
  if (!machine.is_metered) return;
  u64 slowest = 0;
  weight = is_long() ? (threads + 31) / 32 : 1;
  for (u32 first = 0; first < threads; first += 32 * weight)
    slowest = larger(slowest, walk_warp(machine.trails + first, threads - first < 32 ? threads - first : 32));
  for (u32 thread = 0; thread < threads; ++thread) machine.trails[thread].next = machine.trails[thread].first;
  own.clocks += slowest;
}

// In a clock a processor issues four instructions, two of them integer or one double; it takes one
// turn at shared memory, and two sectors from the second-level cache.
static void add_block(struct Launch* launch) {
  const u64 busy = larger(larger(own.issued / 4, own.integer / 2), larger(own.doubles, own.wavefronts));
  const u64 clocks = larger(own.clocks, larger(busy, own.sectors / 2));
  launch->sectors += own.sectors, launch->wavefronts += own.wavefronts, launch->issued += own.issued;
  launch->integer += own.integer, launch->doubles += own.doubles, launch->clocks += clocks;
  launch->hottest = larger(launch->hottest, own.hottest), launch->longest = larger(launch->longest, clocks);
  launch->chain += own.clocks;
  ++launch->blocks, own = (struct Launch){};
}
