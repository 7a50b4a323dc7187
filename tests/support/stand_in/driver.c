// A stand-in for the CUDA driver and runtime. Device memory is the host's, and it counts the work.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdio.h>
#include <ucontext.h>

#include "machine.h"
#include "meter.h"

enum { MAX_THREADS = 1024, STACK = 1 << 16, DEVICES = 2, TOUCHES = 1 << 22 };
typedef void Kernel(void** arguments);

struct Machine machine = {.processors = 4};
struct { u64 launches, syncs, to_host, to_device, races, wrong_device, modules; } counts;
void* (*load_kernel)(const char* ptx, const char* name);
static __thread int device;
static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER;  // Host threads take turns at the machine.

// What went to the host in one call can be played back, to time the host's share of another.
enum { RECORDS = 1, PLAYS };
struct { u64 mode, place; char bytes[1 << 26]; } tape;

// Threads
static struct { jmp_buf place; int started, done; } threads[MAX_THREADS];
static struct { u64 values[2][32]; u32 arrived, round; } warps[MAX_THREADS / 32];
static jmp_buf scheduler;
static Kernel* kernel;
static void** arguments;
static u32 running, waiting, epoch;
static u64 block, first_block;

static void pause_thread(void) { if (!_setjmp(threads[machine.thread].place)) _longjmp(scheduler, 1); }

static void run_thread(void) {
  for (;;) kernel(arguments), threads[machine.thread].done = 1, --running, pause_thread();
}

int stand_in_barrier(int flag) {
  static int raised[2];
  const u32 own = epoch;
  raised[own % 2] |= flag;
  for (++waiting; epoch == own; pause_thread())
    if (waiting == running) {
      walk_block(machine.ntid[0] * machine.ntid[1] * machine.ntid[2]);
      waiting = 0, raised[++epoch % 2] = 0;
      break;
    }
  return raised[own % 2];
}

const u64* stand_in_exchange(u32 members, u64 value) {
  const u32 size = machine.ntid[0] * machine.ntid[1] * machine.ntid[2], first = machine.thread / 32 * 32;
  __auto_type warp = &warps[first / 32];
  const u32 round = warp->round;
  warp->values[round % 2][machine.thread % 32] = value, warp->arrived |= 1u << machine.thread % 32;
  for (; warp->round == round; pause_thread()) {
    u32 missing = members & ~warp->arrived;
    while (missing && (first + __builtin_ctz(missing) >= size || threads[first + __builtin_ctz(missing)].done)) missing &= missing - 1;
    if (!missing) { warp->arrived = 0, ++warp->round; break; }
  }
  return warp->values[round % 2];
}

static void become(u32 thread) {
  machine.thread = thread, machine.leaves_trail = machine.is_metered && (thread < 32 || !is_long());
  machine.is_watching = machine.leaves_trail || machine.checks_races;
  for (int axis = 0; axis < 3; thread /= machine.ntid[axis++]) machine.tid[axis] = thread % machine.ntid[axis];
}

static __attribute__((noinline)) void resume(u32 thread) {
  become(thread);
  if (_setjmp(scheduler)) return;
  if (threads[thread].started) _longjmp(threads[thread].place, 1);
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = (stack_t){.ss_sp = malloc(STACK), .ss_size = STACK}, threads[thread].started = 1;
  makecontext(&context, run_thread, 0), setcontext(&context);
}

// A race: two threads touch a word with no barrier between, and are not both reading or both atomic.
void stand_in_touch(u64 address, int size, int how) {
  static struct Touch { u64 word, block; u32 thread, epoch; } (*last)[3];
  if (!last) last = calloc(TOUCHES, sizeof *last);
  for (u64 word = address / 4; word < (address + size) / 4; ++word) {
    struct Touch* seen = last[word * 0x9E3779B97F4A7C15u >> 42];
    const int is_shared = word * 4 - (u64)machine.shared < sizeof machine.shared;
    for (int kind = READ; kind <= ATOMIC; ++kind)
      if ((kind != how || how == WRITE) && seen[kind].word == word && seen[kind].block >= first_block)
        counts.races += seen[kind].block == block ? seen[kind].thread != machine.thread && seen[kind].epoch == epoch : !is_shared;
    seen[how] = (struct Touch){word, block, machine.thread, epoch};
  }
}

// The driver
struct Function { Kernel* kernel; int has_barriers, shared_bytes, device; char name[48]; };

static void run_block(const struct Function* function, u32 size) {
  if (!function->has_barriers) {
    for (u32 thread = 0; thread < size; ++thread) become(thread), kernel(arguments);
    return;
  }
  memset(machine.shared, 0xAB, machine.checks_races ? sizeof machine.shared : 0);
  for (u32 thread = 0; thread < size; ++thread) threads[thread].done = 0;
  for (running = size; running;)
    for (u32 thread = 0; thread < size; ++thread)
      if (!threads[thread].done) resume(thread);
}

int cuLaunchKernel(struct Function* function, u32 gx, u32 gy, u32 gz, u32 bx, u32 by, u32 bz, u32 shared, void* stream, void** given, void** extra) {
  const u32 size = bx * by * bz;
  if (!size || size > MAX_THREADS || !gx || !gy || !gz) return 1;
  pthread_mutex_lock(&turn);
  ++counts.launches, counts.wrong_device += function->device != device;
  kernel = function->kernel, arguments = given, first_block = block + 1;
  memcpy(machine.ntid, (u32[]){bx, by, bz}, 12), memcpy(machine.nctaid, (u32[]){gx, gy, gz}, 12);
  struct Launch* launch = stand_in_launch(function->name, 0);
  launch->threads = size, launch->shared_bytes = function->shared_bytes + shared;
  memset(heat, 0, machine.is_metered * sizeof heat);
  for (u64 index = 0; index < (u64)gx * gy * gz && tape.mode != PLAYS; ++index) {
    memcpy(machine.ctaid, (u32[]){index % gx, index / gx % gy, index / gx / gy}, 12), ++block;
    run_block(function, size), walk_block(size), add_block(launch);
  }
  return pthread_mutex_unlock(&turn);
}

int cuModuleLoadData(void** module, const char* ptx) { return ++counts.modules, *module = strdup(ptx), 0; }
int cuModuleGetFunction(struct Function** function, void* ptx, const char* name) {
  void* module = load_kernel(ptx, name);
  if (!module) return 218;
  char flag[4096];
  snprintf(flag, sizeof flag, "%s_needs", name);
  if (!dlsym(module, flag)) return 500;
  *function = malloc(sizeof **function);
  **function = (struct Function){dlsym(module, name), ((int*)dlsym(module, flag))[0], ((int*)dlsym(module, flag))[1], device};
  snprintf((*function)->name, sizeof (*function)->name, "%s", name);
  return 0;
}
int cuModuleUnload(void* module) { return 0; }
int cuFuncGetAttribute(int* value, int which, void* function) { return *value = which ? 0 : MAX_THREADS, 0; }
int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, void* function, int threads, size_t shared) { return *blocks = 1024 / threads, 0; }
int cuCtxGetCurrent(void** context) { return *context = &machine, 0; }
int cuCtxGetDevice(int* current) { return *current = device, 0; }
int cuGetErrorName(int code, const char** name) { return *name = "the stand-in refused", 0; }
int cuGetErrorString(int code, const char** name) { return cuGetErrorName(code, name); }

// The runtime, which CuPy links statically: its entry points are made to jump to these.
int nothing(void) { return 0; }
int made(void** handle) { return *handle = &machine, 0; }
int cudaGetDevice(int* current) { return *current = device, 0; }
int cudaSetDevice(int wanted) { return wanted < DEVICES ? device = wanted, 0 : 101; }
int cudaGetDeviceCount(int* count) { return *count = DEVICES, 0; }
int cudaDriverGetVersion(int* version) { return *version = 13000, 0; }
int cudaRuntimeGetVersion(int* version) { return *version = 13000, 0; }
int cudaDeviceGetAttribute(int* value, int which, int of) {
  const int values[200] = {[1] = MAX_THREADS, [8] = 49152, [10] = 32, [16] = machine.processors, [39] = 2048, [75] = 8};
  return *value = which < 200 ? values[which] : 0, 0;
}
int cudaGetDeviceProperties(int* all) { return memset(all, 0, 768), all[77] = 32, 0; }  // The size of a warp.
int cudaMalloc(void** memory, size_t size) { return posix_memalign(memory, 512, size) ? 2 : (memset(*memory, 0xCD, size), 0); }
int cudaHostAlloc(void** memory, size_t size, int flags) { return cudaMalloc(memory, size); }
int cudaFree(void* memory) { return free(memory), 0; }
int cudaFreeHost(void* memory) { return free(memory), 0; }
int cudaMemGetInfo(size_t* spare, size_t* total) { return *spare = *total = 1ul << 34, 0; }
int cudaMemsetAsync(void* memory, int value, size_t size) { return ++counts.launches, stand_in_launch("memset", size), memset(memory, value, size), 0; }
int cudaMemset(void* memory, int value, size_t size) { return cudaMemsetAsync(memory, value, size); }
int cudaMemcpyAsync(void* to, const void* from, size_t size, int kind) {
  counts.to_device += kind == 1 ? size : 0, counts.to_host += kind == 2 ? size : 0, counts.launches += kind > 2;
  if ((u64)from - machine.watched < machine.watched_size) machine.watched_reads += size;
  if (kind > 2) stand_in_launch("memcpy", 2 * size);
  if (kind == 2 && tape.mode) {
    if ((tape.place += size) > sizeof tape.bytes) abort();
    if (tape.mode == RECORDS) memcpy(tape.bytes + tape.place - size, from, size);
    from = tape.bytes + tape.place - size;
  }
  return memmove(to, from, size), 0;
}
int cudaMemcpy(void* to, const void* from, size_t size, int kind) { return ++counts.syncs, cudaMemcpyAsync(to, from, size, kind); }
int cudaMemcpyPeerAsync(void* to, int a, const void* from, int b, size_t size) { return cudaMemcpyAsync(to, from, size, 3); }
int cudaMemcpyPeer(void* to, int a, const void* from, int b, size_t size) { return cudaMemcpy(to, from, size, 3); }
int cudaStreamSynchronize(void) { return ++counts.syncs, 0; }
int cudaDeviceSynchronize(void) { return ++counts.syncs, 0; }
int cudaEventSynchronize(void) { return ++counts.syncs, 0; }
int cudaStreamIsCapturing(void* stream, int* status) { return *status = 0; }
int cudaDeviceCanAccessPeer(int* can) { return *can = 0; }
int cudaPointerGetAttributes(int* attributes) { return memset(attributes, 0, 24), 0; }
