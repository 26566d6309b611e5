// Parallel jobs, and stopping them.
#pragma once

#include <atomic>
#include <chrono>
#include <functional>
#include <memory>
#include <vector>

#include "common/scalar.hpp"

// Declares a function that Python can launch. It takes numbers, pointers, and structs by const
// reference, and then a Control. It returns false if it was stopped.
#define LIFTCORE_CPU_KERNEL static bool

namespace liftcore {

// How a call may use the machine. `should_stop` is asked on the calling thread only, about every
// 20 ms; it may be null.
struct Control {
  int threads;
  bool (*should_stop)(void* context);
  void* context;

  Control unstoppable() const { return {threads, nullptr, nullptr}; }
};

class Pool;

// The threads of one call. They come from a pool that is kept between calls, as waking a core can
// take longer than an iteration. A call that finds the pool in use, or finds itself in a forked
// child or under another CPU affinity, starts a new one.
class Team {
 public:
  // Takes no more threads than `most_jobs` can keep busy.
  Team(const Control& control, Index most_jobs);
  ~Team();

  int size() const { return size_; }

  // Calls job(index, worker) for each index below `jobs`. Jobs start in order, so one may wait for
  // an earlier one. Jobs must not throw. Returns false if the call was stopped.
  bool run(Index jobs, const std::function<void(Index, int)>& job);

  // Long jobs call this now and then, and return when it is true.
  bool stopping(int worker);

  // Waits until `counter` reaches `target`. Returns false if the call was stopped first.
  bool wait_for(const std::atomic<Index>& counter, Index target, int worker);

  // Faults in fresh memory without changing it. Left to the kernels, threads on neighbouring rows
  // would each clear the same huge page, and a read before the first write would fault twice.
  void claim_pages(void* memory, Index bytes);

 private:
  Control control_;
  std::chrono::steady_clock::time_point next_question_;
  std::unique_ptr<Pool> pool_;
  int size_ = 1;
  std::atomic<bool> stopped_{false};
};

// How far a job has come, on a cache line of its own.
struct alignas(64) Progress {
  std::atomic<Index> done{0};
};

// `count` elements for each worker, aligned for SIMD, and with no cache line shared.
template <class T>
class Scratch {
 public:
  Scratch(const Team& team, Index count)
      : lines_each_(divide_up(count * sizeof(T), sizeof(Line)) + 1),
        lines_(lines_each_ * team.size()) {}

  T* of(int worker) { return reinterpret_cast<T*>(&lines_[worker * lines_each_]); }

 private:
  struct alignas(64) Line {
    unsigned char bytes[64];
  };
  Index lines_each_;
  std::vector<Line> lines_;
};

}  // namespace liftcore
