// Runs a launch block by block. Each thread of a block is a fiber, which runs until it must wait.
#undef _FORTIFY_SOURCE  // it forbids jumps between stacks

#include <setjmp.h>
#include <signal.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <utility>
#include <vector>

#include "launch.hpp"

namespace emulation {

Place place;
void* dynamic_shared;

namespace {

constexpr int kMostThreads = 1024;
constexpr std::size_t kStackBytes = 1 << 17;

enum State { kReady, kAtBlockBarrier, kAtWarpBarrier, kAtShuffle, kAtVote, kDone };

struct Fiber {
  jmp_buf resume;
  Span stack;
  State state;
  std::uint64_t offered, received;
  int source_lane;
};

Fiber fibers[kMostThreads];
jmp_buf scheduler, abandon;
const Launch* launch;
const char* failure;
int running, threads;
std::uint32_t block_number, block_barriers, warp_barriers[kMostThreads / kWarp];
std::mt19937 random_order(1);

void wait_as(State state) {
  fibers[running].state = state;
  if (!_setjmp(fibers[running].resume)) _longjmp(scheduler, 1);
}

void fiber_main() {
  for (;;) {
    launch->kernel->run(launch->parameters);
    wait_as(kDone);
  }
}

// Contexts only start a fiber: switching them costs a system call, and a jump does not.
__attribute__((noinline)) void resume(Fiber& fiber) {
  if (_setjmp(scheduler)) return;
  if (fiber.stack.begin) _longjmp(fiber.resume, 1);
  fiber.stack = map_guarded(kStackBytes);
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {fiber.stack.begin, 0, kStackBytes};
  makecontext(&context, fiber_main, 0);
  setcontext(&context);
}

Triple unravel(std::uint64_t index, Triple size) {
  if (size.y == 1 && size.z == 1) return {unsigned(index), 0, 0};
  return {unsigned(index % size.x), unsigned(index / size.x % size.y),
          unsigned(index / size.x / size.y)};
}

// Lets a warp go on if all of it waits at one shuffle or barrier.
bool release_warp(int warp) {
  Fiber* const lanes = fibers + warp * kWarp;
  const int count = std::min(kWarp, threads - warp * kWarp);
  const State state = lanes[0].state;
  if (state != kAtShuffle && state != kAtVote && state != kAtWarpBarrier) return false;
  if (!std::all_of(lanes, lanes + count, [&](Fiber& lane) { return lane.state == state; }))
    return false;
  warp_barriers[warp] += state == kAtWarpBarrier;
  const bool any = std::any_of(lanes, lanes + count, [](Fiber& lane) { return lane.offered; });
  for (int lane = 0; lane < count; ++lane) {
    if (state == kAtVote) lanes[lane].received = any;
    if (state == kAtShuffle && lanes[lane].source_lane >= count)
      fail("a shuffle reads a lane that does not exist");
    if (state == kAtShuffle) lanes[lane].received = lanes[lanes[lane].source_lane].offered;
    lanes[lane].state = kReady;
  }
  return true;
}

// Returns false when the block has ended.
bool release_threads() {
  bool any = false;
  for (int warp = 0; warp * kWarp < threads; ++warp) any |= release_warp(warp);
  const auto count = [](State state) {
    return std::count_if(fibers, fibers + threads, [&](Fiber& f) { return f.state == state; });
  };
  if (any || count(kReady)) return true;
  if (count(kDone) == threads) return false;
  if (count(kAtBlockBarrier) < threads) fail("only some threads reach a barrier or shuffle");
  ++block_barriers;
  for (int thread = 0; thread < threads; ++thread) fibers[thread].state = kReady;
  return true;
}

void run_block(std::vector<int>& order) {
  poison(launch->static_shared);
  poison(launch->dynamic_shared);
  forget_shared_memory();
  for (int thread = 0; thread < threads; ++thread) fibers[thread].state = kReady;
  do {
    if (launch->shuffled) std::shuffle(order.begin(), order.end(), random_order);
    for (const int thread : order) {
      if (fibers[thread].state != kReady) continue;
      running = thread;
      place.thread = unravel(thread, launch->block_size);
      resume(fibers[thread]);
    }
  } while (release_threads());
}

__attribute__((noinline)) void run_blocks(const std::vector<std::uint32_t>& blocks,
                                          std::vector<int>& order) {
  if (_setjmp(abandon)) return;
  for (const std::uint32_t block : blocks) {
    block_number = block;
    place.block = unravel(block, launch->grid_size);
    run_block(order);
  }
}

// Turns a touch of a guard page into an error, as a GPU would.
class FaultTrap {
 public:
  FaultTrap() {
    struct sigaction action = {};
    action.sa_handler = [](int) { fail("illegal memory access"); };
    action.sa_flags = SA_NODEFER;
    sigaction(SIGSEGV, &action, &outer_);
  }
  ~FaultTrap() { sigaction(SIGSEGV, &outer_, nullptr); }

 private:
  struct sigaction outer_;
};

void require_whole_warp(unsigned mask) {
  if (mask != ~0u) fail("the emulation supports only masks of a whole warp");
}

}  // namespace

std::string run(const Launch& requested) {
  launch = &requested;
  failure = nullptr;
  threads = requested.block_size.count();
  place.block_size = requested.block_size;
  place.grid_size = requested.grid_size;
  dynamic_shared = requested.dynamic_shared.begin;
  std::vector<std::uint32_t> blocks(requested.grid_size.count());
  std::vector<int> order(threads);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::iota(order.begin(), order.end(), 0);
  if (requested.shuffled) std::shuffle(blocks.begin(), blocks.end(), random_order);

  const FaultTrap trap;
  begin_checking(requested.checked ? launch : nullptr);
  run_blocks(blocks, order);
  begin_checking(nullptr);
  if (!failure) return "";
  // The fibers are stuck within the kernel, so the next launch starts new ones.
  for (Fiber& fiber : fibers)
    if (fiber.stack.begin) unmap_guarded(std::exchange(fiber.stack, {}));
  return std::string(failure) + " in " + requested.kernel->name + ", block " +
         std::to_string(block_number) + ", thread " + std::to_string(running);
}

void fail(const char* what) {
  failure = what;
  _longjmp(abandon, 1);
}

Actor actor() {
  return {block_number, std::uint32_t(running), block_barriers, warp_barriers[running / kWarp]};
}

Span stack() { return fibers[running].stack; }

void sync_block() { wait_as(kAtBlockBarrier); }

void sync_warp(unsigned mask) {
  require_whole_warp(mask);
  wait_as(kAtWarpBarrier);
}

std::uint64_t shuffle_xor(unsigned mask, std::uint64_t value, int lane_mask) {
  require_whole_warp(mask);
  fibers[running].offered = value;
  fibers[running].source_lane = running % kWarp ^ lane_mask;
  wait_as(kAtShuffle);
  return fibers[running].received;
}

bool any_in_warp(unsigned mask, bool holds) {
  require_whole_warp(mask);
  fibers[running].offered = holds;
  wait_as(kAtVote);
  return fibers[running].received;
}

void before_atomic(const void* address, std::size_t bytes) {
  if (launch->shuffled) wait_as(kReady);  // lets others get between a read and its update
  check_access(address, bytes, kAtomic);
}

}  // namespace emulation
