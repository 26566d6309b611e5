#include <sys/mman.h>
#include <unistd.h>

#include "launch.hpp"

namespace emulation {
namespace {

constexpr std::size_t kGuardBytes = 1 << 20;

std::size_t whole_pages(std::size_t bytes) {
  const std::size_t page = sysconf(_SC_PAGESIZE);
  return (bytes + page - 1) / page * page;
}

}  // namespace

std::map<const char*, Allocation> allocations;

Span map_guarded(std::size_t bytes) {
  const std::size_t usable = whole_pages(bytes);
  void* mapped =
      mmap(nullptr, usable + 2 * kGuardBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapped == MAP_FAILED) return {};
  char* const end = static_cast<char*>(mapped) + kGuardBytes + usable;
  const Span span{end - bytes, end};
  if (mprotect(end - usable, usable, PROT_READ | PROT_WRITE)) {
    unmap_guarded(span);
    return {};
  }
  poison(span);
  return span;
}

void unmap_guarded(Span span) {
  const std::size_t usable = whole_pages(span.end - span.begin);
  munmap(span.end - usable - kGuardBytes, usable + 2 * kGuardBytes);
}

const Allocation* find_allocation(const void* address, std::size_t bytes) {
  auto found = allocations.upper_bound(static_cast<const char*>(address));
  if (found == allocations.begin()) return nullptr;
  return (--found)->second.span.holds(address, bytes) ? &found->second : nullptr;
}

}  // namespace emulation
