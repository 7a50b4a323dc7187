// Once the cells are counted, each rank is a target in one cell, whose values are then gathered.
//
// A cell has a pivot. Values below it fill the cell's room from the front, and those above it from
// the back. Those equal to it take no room, so ties cost nothing. If the cells need more room than
// there is, some wait for another round.

constexpr unsigned NO_TARGET = 1 << 15;

template <class Count>
struct Room {
  Count place, capacity;
  Key pivot;

  DEVICE void keep(Bits bits, Count* filled, Bits* kept) const {
    if (key_of(bits) == pivot) return;
    const bool is_above = key_of(bits) > pivot;
    const Count at = atomicAdd(filled + is_above, 1);
    if (at < capacity) kept[place + (is_above ? capacity - 1 - at : at)] = bits;
  }
};

// long_rows.py reads it too. The first target in a cell is its owner, and gathers for the others.
template <class Count>
struct Target {
  Count rank, size;  // Within the cell, and of the cell.
  Count need, filled[2];
  Room<Count> room;
  unsigned cell, is_pending;

  // `below` has the totals before each of the `cells`, and then the row's length.
  template <class Grid, class Sample>
  DEVICE void aim(Long wanted, const Count* below, int cells, const Grid& grid,
                  const Sample& sample) {
    const Count own = max(0LL, min(wanted, Long(below[cells]) - 1));
    const unsigned home = count_passing(cells, [&](int at) { return below[at] <= own; }) - 1;
    cell = home, rank = own - below[home], need = size = below[home + 1] - below[home];
    Key key = sample.middle_of(home);
    is_pending = !grid.has_one_key(home, key);
    room = {0, 0, key}, filled[0] = filled[1] = 0;
  }

  // Where its answer is among the kept values. If none, it is the pivot, or still pending.
  struct Side {
    Count start, length, rank;
  };

  DEVICE Side settle(const Target& owner) {
    const Count front = owner.filled[0], back = owner.filled[1], ties_end = size - back;
    const bool is_pivot = rank >= front && rank < ties_end;
    need = front + back, is_pending = !is_pivot && need > owner.room.capacity;
    if (is_pivot || is_pending) return {};
    if (rank < front) return {owner.room.place, front, rank};
    return {owner.room.place + owner.room.capacity - back, back, rank - ties_end};
  }
};

// Visits the values whose cells have an owner. Few lanes have any, and each takes its own next one,
// so that a warp goes round far less often than there are values in a team.
template <int N, class Visit>
DEVICE void for_each_owned(const Team<N>& team, const unsigned (&owners)[N], Visit visit) {
  unsigned unowned = 0;
  EACH_OF (one, N) unowned = multiply_add(unowned, 2, owners[N - 1 - one] / NO_TARGET);
#pragma unroll 1
  for (unsigned left = unowned ^ (1 << N) - 1; left; left &= left - 1) {
    Bits bits[N];
    unsigned owner[N];
    EACH_OF (one, N) bits[one] = team.bits[one], owner[one] = owners[one];
    // Registers have no addresses, so halve them until one is left.
    const unsigned place = __popc((left & -left) - 1);
#pragma unroll
    for (int half = N / 2; half; half /= 2)
      EACH_OF (one, half) {
        bits[one] = place & half ? bits[one + half] : bits[one];
        owner[one] = place & half ? owner[one + half] : owner[one];
      }
    visit(bits[0], owner[0]);
  }
}

// Names each pending cell's owner, and gives room to as many as fit.
template <int MOST, class Count>
DEVICE void share_room(Target<Count>* targets, int count, unsigned* owners, int cells, Count room) {
  __shared__ Count places[MOST];
  __syncthreads();
  EACH (at, cells) owners[at] = NO_TARGET;
  __syncthreads();
  EACH (at, count)
    if (targets[at].is_pending) atomicMin(&owners[targets[at].cell], at);
  __syncthreads();
  EACH (at, count) {
    Target<Count>& own = targets[at];
    places[at] = own.room.capacity = owners[own.cell] == at && own.need <= room ? own.need : 0;
  }
  accumulate(places, count);
  EACH (at, count) {
    Target<Count>& own = targets[at];
    own.room.place = places[at], own.filled[0] = own.filled[1] = 0;
    if (own.room.place + own.room.capacity > room) own.room.capacity = 0;
  }
  __syncthreads();
}
