// Sharing tasks among the threads of XLA's pool, and each thread's memory.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <cstdint>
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

// Hands out arrays. It keeps the smaller ones for the thread's next call, since fresh pages cost as much as a pass.
class Arena {
 public:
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

  void release() {
    used_ = 0;
    for (Array& array : arrays_) {
      if (array.size * sizeof(Line) > kMostKeptBytes) array = {};
    }
  }

 private:
  struct alignas(64) Line {
    unsigned char bytes[64];
  };
  struct Array {
    std::unique_ptr<Line[]> lines;
    size_t size = 0;
  };
#if defined(__SANITIZE_ADDRESS__)  // A roomier array from an earlier call would hide an overrun.
  static constexpr size_t kMostKeptBytes = 0;
#else
  static constexpr size_t kMostKeptBytes = 8 << 20;
#endif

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
    thread_local Arena arena;
    try {
      (*work)(arena, *this, task);
    } catch (const std::bad_alloc&) {
      succeeded = false;
    }
    arena.release();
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
