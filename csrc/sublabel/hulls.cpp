// The lower convex hulls of a sampled cost. Both back ends have them built here.
#include "common/team.hpp"
#include "sublabel/pieces.hpp"

namespace liftcore {

namespace {

// Andrew's monotone chain. Returns the number of corners.
Index mark_corners(const Strip& strip, Index pixel, Index first, Index last, Index* stack) {
  const double *x = strip.positions, *excess = strip.excess + pixel * strip.samples;
  const double most = strip.ceiling * strip.unit;
  Index depth = 0;
  for (Index k = first; k <= last; ++k) {
    const double y = minimum(excess[k], most);
    for (; depth >= 2; --depth) {
      const Index a = stack[depth - 2], b = stack[depth - 1];
      const double from = minimum(excess[a], most);
      if ((minimum(excess[b], most) - from) * (x[k] - x[a]) < (y - from) * (x[b] - x[a])) break;
    }
    stack[depth++] = k;
  }
  for (Index i = 0; i < depth; ++i) strip.is_corner[pixel * strip.samples + stack[i]] = true;
  return depth;
}

template <class Real>
void write_hull(const Strip& strip, Index pixel, Index interval, Index count, Real* out) {
  const Index first = strip.ends[interval], last = strip.ends[interval + 1], lanes = strip.lanes;
  const double from = strip.positions[first], width = strip.positions[last] - from;
  Real* const end = out + 2 * count * lanes;
  Real cost = 0;
  for (Index k = first; k <= last; ++k) {
    if (pixel < 0 ? k > first && k < last : !strip.is_corner[pixel * strip.samples + k]) continue;
    if (pixel >= 0)
      cost = rounded_cost<Real>(strip.excess[pixel * strip.samples + k], strip.unit, strip.ceiling);
    out[0] = static_cast<Real>(2 * (strip.positions[k] - from) / width - 1);
    out[lanes] = cost;
    out += 2 * lanes;
  }
  for (; out < end; out += 2 * lanes) {
    out[0] = 1;
    out[lanes] = cost = cost * Real(1.000001) + 1;
  }
}

}  // namespace

// Fills `is_corner` and `counts`.
LIFTCORE_CPU_KERNEL
find_corners(const Strip& strip, const Control& control) {
  const Index tiles = divide_up(strip.width, strip.lanes);
  Team team(control, 1 + strip.rows * strip.width * strip.samples / 50000);
  Scratch<Index> stacks(team, strip.samples);
  return team.run(strip.rows, [&](Index row, int worker) {
    for (Index x = 0; x < strip.width; ++x) {
      Index* counts = strip.counts + (row * tiles + x / strip.lanes) * strip.intervals;
      for (Index i = 0; i < strip.intervals; ++i)
        counts[i] = maximum(counts[i], mark_corners(strip, row * strip.width + x, strip.ends[i],
                                                    strip.ends[i + 1], stacks.of(worker)));
    }
  });
}

// Writes the hulls one after the other. `starts` is like `counts`, and holds their running sum.
LIFTCORE_CPU_KERNEL
write_corners(const Strip& strip, const Index* starts, void* corners, const Control& control) {
  const Index tiles = divide_up(strip.width, strip.lanes);
  Team team(control, 1 + strip.rows * strip.width * strip.samples / 50000);
  return team.run(strip.rows, [&](Index row, int) {
    for (Index x = 0; x < tiles * strip.lanes; ++x) {
      const Index pixel = x < strip.width ? row * strip.width + x : -1;
      for (Index i = 0; i < strip.intervals; ++i) {
        const Index hull = (row * tiles + x / strip.lanes) * strip.intervals + i;
        const Index offset = 2 * starts[hull] * strip.lanes + x % strip.lanes;
        if (strip.real_bytes == 4)
          write_hull(strip, pixel, i, strip.counts[hull], static_cast<float*>(corners) + offset);
        else
          write_hull(strip, pixel, i, strip.counts[hull], static_cast<double*>(corners) + offset);
      }
    }
  });
}

}  // namespace liftcore
