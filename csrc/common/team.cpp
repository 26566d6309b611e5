#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include "common/team.hpp"

#include <cstring>
#include <new>

#include "common/pool.hpp"

namespace liftcore {
namespace {

constexpr std::chrono::milliseconds kQuestionInterval{20};
constexpr std::align_val_t kCacheLine{64};

}  // namespace

ZeroBytes::ZeroBytes(Index count) : data_(std::memset(operator new(count, kCacheLine), 0, count)) {}
ZeroBytes::~ZeroBytes() { operator delete(data_, kCacheLine); }

Team::Team(const Control& control, Index most_jobs)
    : control_(control), next_question_(std::chrono::steady_clock::now() + kQuestionInterval) {
  const int wanted = static_cast<int>(minimum<Index>(control.threads, most_jobs));
  if (wanted < 2) return;
  pool_ = Pool::acquire();
  size_ += pool_->grow(wanted - 1);
}

Team::~Team() {
  if (pool_) Pool::release(std::move(pool_));
}

bool Team::run(Index jobs, JobRef job) {
  std::atomic<Index> next_job{0};
  const std::function<void(int)> take_jobs = [&](int worker) {
    for (Index index; !stopping(worker) && (index = next_job++) < jobs;) job(index, worker);
  };
  if (pool_) pool_->open(size_ - 1, take_jobs);
  take_jobs(0);
  if (pool_) pool_->close();
  for (int attempts = 0; pool_ && !pool_->idle(); relax(attempts)) stopping(0);
  return !stopped_;
}

void Team::claim_pages(void* memory, Index bytes) {
  constexpr Index kPage = 1 << 12, kHugePage = 1 << 21;
  run(divide_up(bytes, kHugePage), [&](Index job, int) {
    for (Index i = job * kHugePage; i < minimum((job + 1) * kHugePage, bytes); i += kPage)
      __atomic_fetch_or(static_cast<volatile unsigned char*>(memory) + i, 0, __ATOMIC_RELAXED);
  });
}

bool Team::stopping(int worker) {
  if (worker == 0 && control_.should_stop && !stopped_.load(std::memory_order_relaxed)) {
    const auto now = std::chrono::steady_clock::now();
    if (now >= next_question_) {
      next_question_ = now + kQuestionInterval;
      if (control_.should_stop(control_.context)) stopped_ = true;
    }
  }
  return stopped_.load(std::memory_order_relaxed);
}

bool Team::wait_for(const std::atomic<Index>& counter, Index target, int worker) {
  for (int attempts = 0; counter.load(std::memory_order_acquire) < target; relax(attempts))
    if (stopping(worker)) return false;
  return true;
}

}  // namespace liftcore
