// Keeps keys in segments of one cell each, so that a cell can be read again without the others.
#pragma once

#include <algorithm>
#include <memory>
#include <mutex>
#include <span>
#include <utility>
#include <vector>

#include "keys.hpp"

namespace qls {

struct Segment {
  uint16_t cell, size;
};

// Where all threads put the keys that they keep. The size goes on growing once it is full.
template <class Key>
class Collection {
 public:
  explicit Collection(std::span<Key> keys) : keys_(keys) {}

  size_t size() const { return size_; }
  std::span<const Segment> segments() const { return segments_; }

  void append(std::span<const Key> keys, std::span<const Segment> segments) {
    std::unique_lock lock(mutex_);
    const size_t at = std::exchange(size_, size_ + keys.size());
    if (size_ > keys_.size()) return;
    segments_.insert(segments_.end(), segments.begin(), segments.end());
    lock.unlock();
    std::ranges::copy(keys, keys_.begin() + at);
  }

 private:
  std::span<Key> keys_;
  std::vector<Segment> segments_;
  size_t size_ = 0;
  std::mutex mutex_;
};

// One thread's bins, of which each kept cell has one. A full bin becomes a segment.
template <class Key>
class Bins {
 public:
  static constexpr size_t USUAL_ROOM = 1 << 16;

  // All the bins together hold about `room` keys.
  Bins(size_t cells, std::span<const size_t> kept_cells, size_t room, Collection<Key>& collection)
      : collection_(collection),
        width_(uint32_t(std::clamp<size_t>(room / (kept_cells.size() + 1), 4, WIDEST))),
        bins_(cells),
        emptied_(kept_cells.size() + 1),
        pool_(new Key[emptied_.size() * width_]) {
    uint32_t start = 0;
    for (const size_t cell : kept_cells) start += width_, bins_[cell] = {0, start, start + width_};
  }

  // A cell's first key is only counted, however often it comes, so ties take no room.
  QLS_INLINE Key& first(size_t cell) { return bins_[cell].first; }

  QLS_INLINE void put_if(bool is_kept, size_t cell, Key key) {
    Bin& bin = bins_[cell];
    const uint32_t at = bin.next;
    pool_[at] = key;
    if ((bin.next = at + is_kept) == bin.end) [[unlikely]]
      empty(cell);
  }

  // Returns how many keys a kept cell has put in.
  uint32_t taken(size_t cell) const {
    const Bin& bin = bins_[cell];
    return emptied_[bin.end / width_ - 1] + width_ - (bin.end - bin.next);
  }

  void empty(size_t cell) {
    Bin& bin = bins_[cell];
    const uint32_t start = bin.end - width_, size = bin.next - start;
    if (size) {
      std::copy_n(&pool_[start], size, outgoing_ + outgoing_size_);
      segments_.push_back({uint16_t(cell), uint16_t(size)});
      if ((outgoing_size_ += size) >= OUTGOING) send();
    }
    bin.next = start;
    emptied_[start / width_] += size;
  }

  void send() {
    collection_.append({outgoing_, std::exchange(outgoing_size_, 0)}, segments_);
    segments_.clear();
  }

 private:
  static constexpr size_t WIDEST = 128, OUTGOING = 1024;

  struct Bin {
    Key first;
    uint32_t next = 0, end = 1;  // Places in the pool. The first takes what is not to be kept.
  };

  Collection<Key>& collection_;
  uint32_t width_;
  std::vector<Bin> bins_;
  std::vector<uint32_t> emptied_;
  std::unique_ptr<Key[]> pool_;
  Key outgoing_[OUTGOING + WIDEST];
  size_t outgoing_size_ = 0;
  std::vector<Segment> segments_;
};

}  // namespace qls
