#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include "common/pool.hpp"

#include <sched.h>
#include <unistd.h>

#include <chrono>
#include <system_error>

namespace liftcore {
namespace {

// Long enough to bridge the Python between two kernel calls.
constexpr std::chrono::milliseconds kAwakeAfterWork{5};

// Never destroyed at exit, when other threads may still be solving.
std::atomic<Pool*> resting_pool{nullptr};

std::string current_affinity() {
#ifdef __linux__
  cpu_set_t cpus;
  if (sched_getaffinity(0, sizeof(cpus), &cpus) == 0)
    return std::string(reinterpret_cast<const char*>(&cpus), sizeof(cpus));
#endif
  return {};
}

}  // namespace

void relax(int& attempts) {
  if (attempts > 200) return std::this_thread::yield();
  ++attempts;
#if defined(__x86_64__)
  __builtin_ia32_pause();
#endif
}

std::unique_ptr<Pool> Pool::acquire() {
  std::unique_ptr<Pool> pool(resting_pool.exchange(nullptr));
  // A forked child has the parent's pool but not its threads, so it cannot even destroy it.
  if (pool && pool->process_ != getpid()) static_cast<void>(pool.release());
  const std::string affinity = current_affinity();
  if (!pool || pool->affinity_ != affinity) {
    pool.reset(new Pool);
    pool->process_ = getpid();
    pool->affinity_ = affinity;
  }
  return pool;
}

void Pool::release(std::unique_ptr<Pool> pool) {
  Pool* none = nullptr;
  if (resting_pool.compare_exchange_strong(none, pool.get())) static_cast<void>(pool.release());
}

Pool::~Pool() {
  quitting_ = true;
  start_round();
  for (std::thread& thread : threads_) thread.join();
}

int Pool::grow(int wanted) {
  int count = static_cast<int>(threads_.size());
  try {
    for (; count < wanted; ++count)
      threads_.emplace_back(&Pool::serve, this, count + 1, round_.load());
  } catch (const std::system_error&) {
    // Results do not depend on the number of threads.
  }
  return count < wanted ? count : wanted;
}

void Pool::open(int workers, const std::function<void(int)>& task) {
  task_ = &task;
  invited_ = workers;
  open_ = true;
  start_round();
}

void Pool::start_round() {
  {
    const std::lock_guard<std::mutex> lock(mutex_);
    ++round_;
  }
  wake_.notify_all();
}

void Pool::serve(int worker, std::uint64_t served) {
  while (!quitting_) {
    const auto bedtime = std::chrono::steady_clock::now() + kAwakeAfterWork;
    for (int attempts = 0; round_ == served && std::chrono::steady_clock::now() < bedtime;)
      relax(attempts);
    if (round_ == served) {
      std::unique_lock<std::mutex> lock(mutex_);
      wake_.wait(lock, [&] { return round_ != served; });
    }
    served = round_;
    ++inside_;
    if (open_ && worker <= invited_) (*task_)(worker);
    --inside_;
  }
}

}  // namespace liftcore
