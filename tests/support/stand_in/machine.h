// What translated PTX needs of a GPU. A block's threads take turns on one CPU thread.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint8_t u8, b8, pred; typedef uint16_t u16, b16; typedef uint32_t u32, b32; typedef uint64_t u64, b64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef _Float16 f16; typedef float f32; typedef double f64;
enum { READ, WRITE, ATOMIC };

// A thread's trail has a step for each stretch that it enters, and for each address that it touches.
struct Stretch { u32 function, order, latch, issued, integer, doubles, clocks; };
struct Step { u64 what; u32 site; u16 size, how; };
struct Trail { struct Step *first, *next, *end; };

struct Machine {
  u32 tid[3], ntid[3], ctaid[3], nctaid[3], thread;
  u64 watched, watched_size, watched_reads;
  int checks_races, is_metered, processors, leaves_trail, is_watching;
  struct Trail trails[1024];
  char shared[1 << 17] __attribute__((aligned(64)));
};
extern struct Machine machine;
int stand_in_barrier(int flag);  // Returns whether any thread raised its flag.
const u64* stand_in_exchange(u32 members, u64 value);  // Returns what each lane of the warp gave.
void stand_in_touch(u64 address, int size, int how);
void stand_in_lengthen(struct Trail* trail);

#define CAST(to, from, value) ({ from given_ = (value); to result_; memcpy(&result_, &given_, sizeof result_); result_; })
#define FLUSHED(x) ({ float x_ = (x); fabsf(x_) < 0x1p-126f ? copysignf(0, x_) : x_; })

static __attribute__((noinline)) void leave(u64 what, u32 site, int size, int how) {
  struct Trail* trail = &machine.trails[machine.thread];
  if (trail->next == trail->end) stand_in_lengthen(trail);
  *trail->next++ = (struct Step){what, site, size, how};
}

#define ENTER(...) { static const struct Stretch own = {__VA_ARGS__}; if (machine.leaves_trail) leave((u64)&own, 0, 0, 0); }
#define at(address, size, how) ({ u64 a_ = address; a_ & size - 1 | machine.is_watching ? touched(a_, size, how, __COUNTER__ + 1) : (void*)a_; })
#define watched_at(address, size, how) ({ u64 w_ = address; if (w_ - machine.watched < machine.watched_size) machine.watched_reads += size; at(w_, size, how); })

static __attribute__((noinline)) void* touched(u64 address, int size, int how, u32 site) {
  if (address & size - 1) abort();
  if (machine.checks_races) stand_in_touch(address, size, how);
  if (machine.leaves_trail) leave(address, site, size, how);
  return (void*)address;
}

static inline u32 permuted(u64 bytes, u32 order) {
  u32 result = 0;
  for (int place = 0; place < 4; ++place, order >>= 4) {
    const u8 byte = bytes >> 8 * (order & 7);
    result |= (u32)(u8)(order & 8 ? (s8)byte >> 7 : byte) << 8 * place;
  }
  return result;
}

static inline u32 ballot(u32 members, int flag) {
  const u64* flags = stand_in_exchange(members, flag);
  u32 bits = 0;
  for (int lane = 0; lane < 32; ++lane) bits |= (u32)(flags[lane] & 1) << lane;
  return bits & members;
}
