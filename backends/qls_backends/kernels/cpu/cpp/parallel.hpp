// Threads that live for one call, so that fork cannot break them.
#pragma once

#include <cstddef>
#include <future>
#include <thread>
#include <vector>

#ifdef __linux__
#include <pthread.h>
#include <sched.h>
#endif

namespace qls {

// If the caller has been idle lately, Linux queues a new thread behind it, and leaves it there for
// milliseconds. This moves the thread to another core, and does not bind it.
inline void send_elsewhere([[maybe_unused]] std::thread& thread) {
#if defined(__linux__) && !defined(__ANDROID__)
  cpu_set_t allowed;
  const int own = sched_getcpu();
  if (own < 0 || sched_getaffinity(0, sizeof allowed, &allowed)) return;
  cpu_set_t others = allowed;
  CPU_CLR(own, &others);
  if (!pthread_setaffinity_np(thread.native_handle(), sizeof others, &others))
    pthread_setaffinity_np(thread.native_handle(), sizeof allowed, &allowed);
#endif
}

// Calls work(0) ... work(count - 1) at once, and passes on an exception.
template <class Work>
void in_parallel(std::size_t count, const Work& work) {
  struct Threads : std::vector<std::thread> {
    ~Threads() {
      for (std::thread& thread : *this) thread.join();
    }
  } threads;
  std::vector<std::future<void>> others;
  for (std::size_t index = 1; index < count; ++index) {
    std::packaged_task<void()> task([&work, index] { work(index); });
    others.push_back(task.get_future());
    send_elsewhere(threads.emplace_back(std::move(task)));
  }
  work(0);
  for (auto& other : others) other.get();
}

}  // namespace qls
