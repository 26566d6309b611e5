// The parts of the emulated driver: memory, the scheduler and the race checker.
#pragma once

#include <cstring>
#include <map>
#include <string>

#include "threads.hpp"

namespace emulation {

constexpr int kWarp = 32;

// All bits set: NaN as a float, and -1 as an integer.
inline void poison(Span span) { std::memset(span.begin, 0xff, span.end - span.begin); }

// memory.cpp. A guarded span is poisoned, and ends where an inaccessible page begins.
Span map_guarded(std::size_t bytes);
void unmap_guarded(Span span);

struct Allocation {
  Span span;
  int device;
};
extern std::map<const char*, Allocation> allocations;
const Allocation* find_allocation(const void* address, std::size_t bytes);

// scheduler.cpp
struct Launch {
  const Kernel* kernel;
  const char* parameters;
  Triple grid_size, block_size;
  Span module, static_shared, dynamic_shared;
  int device;
  bool shuffled, checked;
};

// Returns what went wrong, or nothing.
std::string run(const Launch& launch);

// Ends the launch from within one of its threads.
[[noreturn]] void fail(const char* what);

// Who makes an access, and after how many barriers.
struct Actor {
  std::uint32_t block, thread, block_barriers, warp_barriers;
};
Actor actor();
Span stack();

// races.cpp
enum Access { kRead, kWrite, kAtomic };
void begin_checking(const Launch* launch);  // null ends it
void forget_shared_memory();
extern std::size_t moved_bytes;  // of global memory, counting each launch's first read and write
void check_access(const void* address, std::size_t bytes, Access access);

}  // namespace emulation
