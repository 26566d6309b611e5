// The table of a build's CPU kernels. setup.py appends a Registration for each LIFTCORE_CPU_KERNEL
// to the file that declares it, and runtime/cpu/calls.pxi calls them through this table.
#pragma once

#include <type_traits>
#include <utility>
#include <vector>

#include "common/team.hpp"

namespace liftcore {

// One argument. A struct is passed by its address.
union Word {
  std::int64_t integer;
  double real;
  void* address;
};

struct CpuKernel {
  const char *unit, *name;
  const char* parameters;  // as JSON: see runtime/declarations.py
  void (*run)(const Word* arguments);

  void call(const Word* arguments) const { run(arguments); }
};

inline std::vector<CpuKernel>& cpu_kernels() {
  static std::vector<CpuKernel> table;
  return table;
}

template <class T>
T from_word(Word word) {
  if constexpr (std::is_reference_v<T>)
    return *static_cast<std::remove_reference_t<T>*>(word.address);
  else if constexpr (std::is_pointer_v<T>)
    return static_cast<T>(word.address);
  else if constexpr (std::is_floating_point_v<T>)
    return word.real;
  else
    return static_cast<T>(word.integer);
}

template <auto Kernel>
struct Registration;

template <class... Parameters, bool (*Kernel)(Parameters...)>
struct Registration<Kernel> {
  Registration(const char* unit, const char* name, const char* parameters) {
    const auto run = [](const Word* words) {
      call(words, std::index_sequence_for<Parameters...>());
    };
    cpu_kernels().push_back({unit, name, parameters, run});
  }

  template <std::size_t... Place>
  static void call(const Word* words, std::index_sequence<Place...>) {
    Kernel(from_word<Parameters>(words[Place])...);
  }
};

}  // namespace liftcore
