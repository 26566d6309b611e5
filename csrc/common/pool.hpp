// Worker threads that outlive a call.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

namespace liftcore {

// One step of a busy wait: short waits spin, and long ones give the core away.
void relax(int& attempts);

class Pool {
 public:
  // The resting pool, if its threads suit this process as it now is; else a new one.
  static std::unique_ptr<Pool> acquire();
  static void release(std::unique_ptr<Pool> pool);
  ~Pool();

  // Returns how many of the wanted workers there are: the system may refuse some.
  int grow(int wanted);

  // Invites workers 1 to `workers` to call task(worker). One that is late may call it twice.
  void open(int workers, const std::function<void(int)>& task);

  // Turns away the workers that have not come yet. The task must live until idle() is true.
  void close() { open_ = false; }
  bool idle() const { return inside_ == 0; }

 private:
  Pool() = default;
  void serve(int worker, std::uint64_t served);
  void start_round();

  long process_ = 0;
  std::string affinity_;
  std::vector<std::thread> threads_;
  std::mutex mutex_;
  std::condition_variable wake_;
  const std::function<void(int)>* task_ = nullptr;
  int invited_ = 0;
  std::atomic<std::uint64_t> round_{0};
  std::atomic<bool> open_{false}, quitting_{false};
  std::atomic<int> inside_{0};
};

}  // namespace liftcore
