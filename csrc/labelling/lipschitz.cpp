// The rounds of lipschitz_math.hpp on the CPU. Each looks only near the pixels that last moved.
#include <numeric>
#include <vector>

#include "common/team.hpp"
#include "labelling/lipschitz_math.hpp"

namespace liftcore {

// Moves labels by steps of `by` until they obey the Lipschitz bound, and then sets `mended`.
LIFTCORE_CPU_KERNEL
mend_labelling(const Problem& problem, bool isotropic, std::int32_t* labelling, int by,
               bool* mended, const Control& control) {
  std::vector<Index> nearby{0}, suspects(problem.pixels()), moving;
  for (int axis = 0; axis < problem.axes; ++axis) {
    nearby.insert(nearby.end(), {problem.stride[axis], -problem.stride[axis]});
    for (int other = 0; isotropic && other < problem.axes; ++other)
      if (other != axis) nearby.push_back(problem.stride[axis] - problem.stride[other]);
  }
  std::iota(suspects.begin(), suspects.end(), 0);
  std::vector<std::uint8_t> listed(problem.pixels());
  Team team(control, 1);
  while (!suspects.empty()) {
    moving.clear();
    for (std::size_t i = 0; i < suspects.size(); ++i) {
      if (i % 4096 == 0 && team.stopping(0)) return false;
      listed[suspects[i]] = false;
      if (with_axes(problem, [&](auto axes) {
            return must_move<axes.value>(problem, isotropic, labelling, suspects[i], by);
          }))
        moving.push_back(suspects[i]);
    }
    suspects.clear();
    for (const Index pixel : moving) {
      if (labelling[pixel] + by < 0 || labelling[pixel] + by == problem.labels) return true;
      labelling[pixel] += by;
      for (const Index offset : nearby) {
        const Index other = pixel + offset;
        if (other < 0 || other >= problem.pixels() || listed[other]) continue;
        listed[other] = true;
        suspects.push_back(other);
      }
    }
  }
  *mended = true;
  return true;
}

}  // namespace liftcore
