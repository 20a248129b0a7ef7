// Sharing tasks among the threads of XLA's pool, and the memory that they work in.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <vector>

#include "xla/ffi/api/ffi.h"

#if defined(__linux__)
#include <sys/mman.h>
#endif

// Faulting in small pages would take a fifth of a long pass.
inline void ask_for_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr size_t kHugePage = 2 << 20;
  if (std::align(kHugePage, kHugePage, start, bytes)) madvise(start, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

// Hands out arrays, and keeps them for a later call, since fresh pages cost as much as a pass.
class Arena {
 public:
  // The largest that is idle. A lone long lane needs the most, and so it always finds the same one.
  static Arena borrow() {
    std::lock_guard<std::mutex> lock(idle().mutex);
    auto& arenas = idle().by_size;
    return arenas.empty() ? Arena() : std::move(arenas.extract(std::prev(arenas.end())).mapped());
  }

  static void give_back(Arena arena) {
    size_t bytes = arena.used_ = 0;
    for (const Array& array : arena.arrays_) bytes += array.size * sizeof(Line);
    std::lock_guard<std::mutex> lock(idle().mutex);
    if (bytes <= kMostKeptBytes) idle().by_size.emplace(bytes, std::move(arena));
  }

  template <class T>
  T* take(int64_t count) {
    if (used_ == arrays_.size()) arrays_.emplace_back();
    Array& array = arrays_[used_++];
    const size_t needed = (count * sizeof(T) + sizeof(Line) - 1) / sizeof(Line);
    if (array.size < needed || !array.lines) {
      array = {std::unique_ptr<Line[]>(new Line[needed]), needed};
      ask_for_huge_pages(array.lines.get(), needed * sizeof(Line));
    }
    return reinterpret_cast<T*>(array.lines.get());
  }

  template <class T>
  T* zeros(int64_t count) {
    T* array = take<T>(count);
    std::fill_n(array, count, T(0));
    return array;
  }

 private:
  struct alignas(64) Line {
    unsigned char bytes[64];
  };
  struct Array {
    std::unique_ptr<Line[]> lines;
    size_t size = 0;
  };
  struct Idle {
    std::mutex mutex;
    std::multimap<size_t, Arena> by_size;
  };
#if defined(__SANITIZE_ADDRESS__)  // A roomier array from an earlier call would hide an overrun.
  static constexpr size_t kMostKeptBytes = 0;
#else
  static constexpr size_t kMostKeptBytes = 72 << 20;  // a lone lane's block, and its tiles
#endif

  static Idle& idle() {
    static Idle* const shared = new Idle;  // never destroyed, as a thread may still be at work when the process ends
    return *shared;
  }

  std::vector<Array> arrays_;
  size_t used_ = 0;
};

class Tasks {
 public:
  explicit Tasks(int64_t count) : count_(count) {}

  // A task that nobody has taken, or -1.
  int64_t next() {
    std::lock_guard<std::mutex> lock(mutex_);
    return taken_ < count_ ? taken_++ : -1;
  }

  // Call `work(arena, *this, first task)`, unless the tasks are all taken. Then `work` may be gone, and is not touched.
  template <class Work>
  void join(const Work* work) {
    std::unique_lock<std::mutex> lock(mutex_);
    if (taken_ == count_) return;
    const int64_t task = taken_++;
    ++working_;
    lock.unlock();
    bool succeeded = true;
    try {
      Arena arena = Arena::borrow();
      (*work)(arena, *this, task);
      Arena::give_back(std::move(arena));
    } catch (const std::bad_alloc&) {
      succeeded = false;
    }
    lock.lock();
    if (!succeeded) taken_ = count_;
    succeeded_ &= succeeded;
    if (--working_ == 0) idle_.notify_all();
  }

  bool wait() {
    std::unique_lock<std::mutex> lock(mutex_);
    idle_.wait(lock, [this] { return working_ == 0; });
    return succeeded_;
  }

 private:
  std::mutex mutex_;
  std::condition_variable idle_;
  int64_t count_, taken_ = 0, working_ = 0;
  bool succeeded_ = true;
};

// The caller may itself be a thread of the pool, so it must never wait for a helper to start: that could deadlock. It
// takes tasks too, and waits only for those that are under way. Which thread does a task changes no result.
template <class Work>
xla::ffi::Error share(xla::ffi::ThreadPool& pool, int64_t count, bool worth_waking, const Work& work) {
  auto tasks = std::make_shared<Tasks>(count);
  const int64_t threads = worth_waking ? std::min(count, pool.num_threads()) : 1;
  for (int64_t helper = 1; helper < threads; ++helper) pool.Schedule([tasks, shared = &work] { tasks->join(shared); });
  tasks->join(&work);
  if (tasks->wait()) return xla::ffi::Error::Success();
  return xla::ffi::Error(xla::ffi::ErrorCode::kResourceExhausted, "hdpvi's chain kernel ran out of memory");
}
