// Parallel jobs, and stopping them.
#pragma once

#include <atomic>
#include <chrono>
#include <memory>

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

// Refers to a function of (index, worker). A std::function would take far longer to compile.
class JobRef {
 public:
  template <class Job>
  JobRef(const Job& job)
      : job_(&job), call_([](const void* job, Index index, int worker) {
          (*static_cast<const Job*>(job))(index, worker);
        }) {}

  void operator()(Index index, int worker) const { call_(job_, index, worker); }

 private:
  const void* job_;
  void (*call_)(const void*, Index, int);
};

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
  bool run(Index jobs, JobRef job);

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

// Zeros that start on a cache line. Its code is in team.cpp, so no template holds a copy of it.
class ZeroBytes {
 public:
  explicit ZeroBytes(Index count);
  ZeroBytes(const ZeroBytes&) = delete;
  ~ZeroBytes();

  void* data() const { return data_; }

 private:
  void* data_;
};

// An array of a type whose bytes may start as zeros.
template <class T>
class Zeros {
 public:
  explicit Zeros(Index count) : bytes_(count * sizeof(T)), count_(count) {}

  Index size() const { return count_; }
  T* data() const { return static_cast<T*>(bytes_.data()); }
  T* begin() const { return data(); }
  T* end() const { return data() + count_; }
  T& operator[](Index i) const { return data()[i]; }

 private:
  ZeroBytes bytes_;
  Index count_;
};

// `count` elements for each worker, aligned for SIMD, and with no cache line shared.
template <class T>
class Scratch {
 public:
  Scratch(const Team& team, Index count)
      : bytes_each_(64 * (divide_up(count * sizeof(T), 64) + 1)),
        bytes_(bytes_each_ * team.size()) {}

  T* of(int worker) {
    return reinterpret_cast<T*>(static_cast<char*>(bytes_.data()) + worker * bytes_each_);
  }

 private:
  Index bytes_each_;
  ZeroBytes bytes_;
};

}  // namespace liftcore
