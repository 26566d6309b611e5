// What the two views of a stereo pair say of each other. Disparities are whole, and NaN is masked.
#include <algorithm>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {

// Tells for each pixel whether the other view has its disparity too, to within one.
LIFTCORE_CPU_KERNEL
compare_views(const float* own, const float* other, Index height, Index width, Index direction,
              std::uint8_t* agreed, const Control&) {
  for (Index y = 0; y < height; ++y, own += width, other += width, agreed += width)
    for (Index x = 0; x < width; ++x) {
      const Index match = match_of(x, direction, own[x], width);
      agreed[x] = match >= 0 && std::fabs(other[match] - own[x]) <= 1;
    }
  return true;
}

// Gives each pixel of the other view the disparity of the own pixel that matches it at the least
// cost. `other` holds a coarse answer, which stays where no pixel matches, and where the best one
// is more than `margin` off and has `paid` more than `doubtful`.
LIFTCORE_CPU_KERNEL
mirror_view(const float* own, const float* paid, Index height, Index width, Index direction,
            double margin, double doubtful, float* other, const Control& control) {
  Team team(control, 1 + height * width / 50000);
  Scratch<Index> winners(team, width);
  return team.run(height, [&](Index y, int worker) {
    Index* const best = winners.of(worker);
    std::fill_n(best, width, -1);
    for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel) {
      const Index match = match_of(x, direction, own[pixel], width);
      if (match >= 0 && (best[match] < 0 || paid[pixel] <= paid[best[match]])) best[match] = pixel;
    }
    for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel)
      if (best[x] >= 0 &&
          (paid[best[x]] <= doubtful || std::fabs(own[best[x]] - other[pixel]) <= margin))
        other[pixel] = own[best[x]];
  });
}

}  // namespace liftcore
