// Checked mode. Kernels are built with g++'s thread-sanitizer instrumentation, and this file
// answers its hooks: each access must lie in memory that a GPU thread could reach, and must not
// race.
#include <algorithm>
#include <vector>

#include "launch.hpp"

namespace emulation {
namespace {

struct Visit {
  bool happened;
  Actor actor;

  bool races_with(const Actor& now) const {
    if (!happened) return false;
    if (actor.block != now.block) return true;
    if (actor.thread == now.thread || actor.block_barriers != now.block_barriers) return false;
    return actor.thread / kWarp != now.thread / kWarp || actor.warp_barriers == now.warp_barriers;
  }
};

// Blocks run one after another, so the first visit stands for all earlier blocks. Within a block,
// the last two threads stand for the rest.
struct Visits {
  Visit first, last, other;

  bool race_with(const Actor& now) const {
    return first.races_with(now) || last.races_with(now) || other.races_with(now);
  }

  void add(const Actor& now) {
    if (!first.happened) first = {true, now};
    if (last.actor.thread != now.thread) other = last;
    last = {true, now};
  }
};

struct History {
  Visit write;
  Visits reads, atomics;
};

// An array has one type, so an element is known by its first byte. This is a table with open
// addressing, which a new generation empties at once.
class Histories {
 public:
  void clear() {
    ++generation_;
    used_ = 0;
  }

  History& at(const void* address) {
    if (2 * used_ > entries_.size()) grow();
    const std::size_t mask = entries_.size() - 1;
    std::size_t index = reinterpret_cast<std::uintptr_t>(address) * 0x9e3779b97f4a7c15u >> 32;
    for (;; ++index) {
      Entry& entry = entries_[index & mask];
      if (entry.generation != generation_) {
        entry = {address, generation_, {}};
        ++used_;
      }
      if (entry.address == address) return entry.history;
    }
  }

 private:
  struct Entry {
    const void* address;
    std::uint64_t generation;
    History history;
  };

  void grow() {
    std::vector<Entry> old(2 * entries_.size());
    old.swap(entries_);
    used_ = 0;
    for (const Entry& entry : old)
      if (entry.generation == generation_) at(entry.address) = entry.history;
  }

  std::vector<Entry> entries_{1024};
  std::uint64_t generation_ = 1;
  std::size_t used_ = 0;
};

const Launch* checked;
Histories global_memory, shared_memory;

// Null for memory on which threads cannot race.
Histories* histories_for(const void* address, std::size_t bytes, Access access) {
  if (stack().holds(address, bytes) || Span{(char*)&place, (char*)(&place + 1)}.holds(address, 1))
    return nullptr;
  if (checked->static_shared.holds(address, bytes) || checked->dynamic_shared.holds(address, bytes))
    return &shared_memory;
  if (const Allocation* allocation = find_allocation(address, bytes)) {
    if (allocation->device != checked->device) fail("access to another device's memory");
    return &global_memory;
  }
  char* const parameters = const_cast<char*>(checked->parameters);
  const bool constant =
      checked->module.holds(address, bytes) || address == &dynamic_shared ||
      Span{parameters, parameters + checked->kernel->parameter_bytes}.holds(address, bytes);
  if (!constant || access != kRead) fail("access outside device memory");
  return nullptr;
}

}  // namespace

std::size_t moved_bytes;

void begin_checking(const Launch* launch) {
  checked = launch;
  global_memory.clear();
}

void forget_shared_memory() { shared_memory.clear(); }

void check_access(const void* address, std::size_t bytes, Access access) {
  Histories* const histories = checked ? histories_for(address, bytes, access) : nullptr;
  if (!histories) return;
  History& history = histories->at(address);
  const Actor now = actor();
  if (history.write.races_with(now) || (access != kRead && history.reads.race_with(now)) ||
      (access != kAtomic && history.atomics.race_with(now)))
    fail(histories == &shared_memory ? "race on shared memory" : "race on global memory");
  const Visit& earlier = access == kWrite ? history.write : history.reads.first;
  if (histories == &global_memory && access != kAtomic && !earlier.happened) moved_bytes += bytes;
  if (access == kWrite) history.write = {true, now};
  if (access == kRead) history.reads.add(now);
  if (access == kAtomic) history.atomics.add(now);
}

}  // namespace emulation

using emulation::check_access;

// A volatile access is how a kernel says that it races on purpose.
#define HOOKS(bytes)                                                                          \
  void __tsan_read##bytes(void* at) { check_access(at, bytes, emulation::kRead); }            \
  void __tsan_write##bytes(void* at) { check_access(at, bytes, emulation::kWrite); }          \
  void __tsan_volatile_read##bytes(void* at) { check_access(at, bytes, emulation::kAtomic); } \
  void __tsan_volatile_write##bytes(void* at) { check_access(at, bytes, emulation::kAtomic); }

// A struct is copied as a range, and may be read by its members.
static void check_range(void* at, std::size_t bytes, emulation::Access access) {
  for (std::size_t offset = 0; offset < bytes; offset += 4)
    check_access(static_cast<char*>(at) + offset, std::min<std::size_t>(bytes - offset, 4), access);
}

extern "C" {
HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)
void __tsan_init() {}
void __tsan_read_range(void* at, std::size_t bytes) { check_range(at, bytes, emulation::kRead); }
void __tsan_write_range(void* at, std::size_t bytes) { check_range(at, bytes, emulation::kWrite); }
}
