// The maps of a view's guide at the full size, and the way back from its labels to disparities.
#include <algorithm>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {

// Writes `shift`: a surface that is linear between its rows of nodes, rounded and taken modulo
// `count`. `surface` has those rows at the full width, and they lie `pitch` pixels apart.
LIFTCORE_CPU_KERNEL
spread_surface(const float* surface, Index rows, double pitch, Index height, Index width,
               Index count, std::int32_t* shift, const Control& control) {
  return Team(control, 1 + height * width / 50000).run(height, [&](Index y, int) {
    const double at = (y + 0.5) / pitch - 0.5;
    const Index first = clamp<Index>(std::floor(at), 0, rows - 2), end = width;
    const float *upper = surface + first * end, *lower = upper + end;
    const float down = at - first, ring = count;
    std::int32_t* __restrict const row = shift + y * end;
    for (Index x = 0; x < end; ++x) {
      const float height_here = std::nearbyint(upper[x] + down * (lower[x] - upper[x]));
      const float place = height_here - ring * std::floor((height_here + 0.5f) / ring);
      row[x] = clamp(place, 0.0f, ring - 1);
    }
  });
}

// Turns the labels of some pixels into their disparities. NaN stays.
LIFTCORE_CPU_KERNEL
labels_to_disparities(const Search& search, Index first, Index pixels, double* labels,
                      const Control&) {
  const double ring = search.count, lowest = search.lowest;
  const std::int32_t* const shift = search.shift;
  for (Index k = 0; k < pixels; ++k) {
    const double place = labels[k] + (shift ? shift[first + k] : 0);
    labels[k] = lowest + (place >= ring ? place - ring : place);
  }
  return true;
}

}  // namespace liftcore
