// Threads that live for one call, so that fork cannot break them.
#pragma once

#include <cstddef>
#include <future>
#include <vector>

namespace qls {

// Calls work(0) ... work(count - 1) at once, and passes on an exception.
template <class Work>
void in_parallel(std::size_t count, const Work& work) {
  std::vector<std::future<void>> others;
  for (std::size_t index = 1; index < count; ++index)
    others.push_back(std::async(std::launch::async, work, index));
  work(0);
  for (auto& other : others) other.get();
}

}  // namespace qls
