// CUDA threads as fibers: what the driver and the kernels that it runs know of each other.
#pragma once

#include <cstddef>
#include <cstdint>

#pragma GCC visibility push(default)

namespace emulation {

struct Triple {
  unsigned x, y, z;
  std::uint64_t count() const { return std::uint64_t(x) * y * z; }
};

struct Place {
  Triple thread, block, block_size, grid_size;
};

// One kernel of a module. nvcc.py writes a table of them, ended by a null name.
struct Kernel {
  const char* name;
  void (*run)(const char* parameters);
  std::size_t parameter_bytes;
  unsigned most_threads;
  std::size_t static_shared_bytes;
  int registers;
};

struct Span {
  char *begin, *end;
  bool holds(const void* address, std::size_t bytes) const {
    return address >= begin && static_cast<const char*>(address) + bytes <= end;
  }
};

extern Place place;  // of the running thread
extern void* dynamic_shared;

void sync_block();
void sync_warp(unsigned mask);
std::uint64_t shuffle_xor(unsigned mask, std::uint64_t value, int lane_mask);
bool any_in_warp(unsigned mask, bool holds);
void before_atomic(const void* address, std::size_t bytes);

}  // namespace emulation

#pragma GCC visibility pop
