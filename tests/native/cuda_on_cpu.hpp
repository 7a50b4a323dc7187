// Just enough CUDA to run sweep.cu on a CPU. Each thread of a block is an OS thread, and
// blocks run one after another, so that a static variable serves as shared memory.
#pragma once

#include <barrier>
#include <cstring>
#include <thread>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Dim { unsigned x; };
inline thread_local Dim threadIdx;
inline Dim blockIdx, blockDim, gridDim;
inline std::barrier<>* block_barrier;

inline void __syncthreads() { block_barrier->arrive_and_wait(); }

template <class T>
T atomicAdd(T* address, T value) { return __atomic_fetch_add(address, value, __ATOMIC_RELAXED); }

template <class Body>
void launch(unsigned blocks, unsigned threads, Body body) {
  gridDim.x = blocks, blockDim.x = threads;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    std::barrier<> barrier(threads);
    block_barrier = &barrier;
    std::vector<std::jthread> team;
    for (unsigned id = 0; id < threads; ++id) team.emplace_back([=] { threadIdx.x = id, body(); });
  }
}
