// The lower convex hulls of a sampled cost. Both back ends have them built here.
#include "common/team.hpp"
#include "sublabel/pieces.hpp"

namespace liftcore {

namespace {

template <class Cost>
class PixelHull {
 public:
  PixelHull(const Strip& strip, Index pixel, Index interval)
      : strip_(strip),
        cost_(static_cast<const Cost*>(strip.cost) + pixel * strip.samples),
        least_(strip.least[pixel]),
        first_(strip.ends[interval]),
        last_(strip.ends[interval + 1]),
        corners_(strip.corners + pixel * (strip.samples + strip.intervals) + first_ + interval) {}

  // Andrew's monotone chain. A corner is lower than all samples on one of its sides, and few are,
  // so those are picked first, without a branch. Returns the number of corners.
  Index find(std::int32_t* picked) const {
    const Index size = last_ - first_ + 1;
    Index left = 1, right = 1;
    picked[0] = first_, picked[2 * size] = last_;
    Cost from_left = cost_[first_], from_right = cost_[last_];
    for (Index i = 1; i < size; ++i) {
      const Cost rising = cost_[first_ + i], falling = cost_[last_ - i];
      picked[left] = first_ + i, picked[2 * size - right] = last_ - i;
      left += rising < from_left, right += falling < from_right;
      from_left = minimum(from_left, rising), from_right = minimum(from_right, falling);
    }
    // Above the ceiling the cost is flat, and its corners there are the ends of the interval.
    const double *x = strip_.positions, most = strip_.ceiling * strip_.unit;
    const auto height = [&](Index k) { return minimum(cost_[k] - least_, most); };
    Index depth = 0;
    const auto add = [&](Index k) {
      for (const double y = height(k); depth >= 2; --depth) {
        const Index a = corners_[depth - 2], b = corners_[depth - 1];
        if ((height(b) - height(a)) * (x[k] - x[a]) < (y - height(a)) * (x[b] - x[a])) break;
      }
      corners_[depth++] = k;
    };
    for (Index i = 0; i < left; ++i) add(picked[i]);
    for (Index i = 2 * size - right + 1; i <= 2 * size; ++i)
      if (picked[i] > picked[left - 1]) add(picked[i]);
    return depth;
  }

  // Returns the end of what it wrote.
  template <class Real>
  Real* write(Real* out) const {
    const double from = strip_.positions[first_], width = strip_.positions[last_] - from;
    for (const std::int32_t* corner = corners_;; ++corner) {
      out[0] = static_cast<Real>(2 * (strip_.positions[*corner] - from) / width - 1);
      out[strip_.lanes] = rounded_cost<Real>(cost_[*corner] - least_, strip_.unit, strip_.ceiling);
      out += 2 * strip_.lanes;
      if (*corner == last_) return out;
    }
  }

 private:
  const Strip& strip_;
  const Cost* const cost_;
  const double least_;
  const Index first_, last_;
  std::int32_t* const corners_;
};

template <class Visitor>
auto with_hull(const Strip& strip, Index pixel, Index interval, Visitor visit) {
  return strip.cost_bytes == 4 ? visit(PixelHull<float>(strip, pixel, interval))
                               : visit(PixelHull<double>(strip, pixel, interval));
}

// A lane beyond the row, whose `pixel` is -1, costs nothing.
template <class Real>
void write_hull(const Strip& strip, Index pixel, Index interval, Index count, Real* out) {
  const Index lanes = strip.lanes;
  Real* const end = out + 2 * count * lanes;
  if (pixel >= 0)
    out = with_hull(strip, pixel, interval, [&](const auto& hull) { return hull.write(out); });
  else
    out[0] = -1, out[2 * lanes] = 1, out[lanes] = out[3 * lanes] = 0, out += 4 * lanes;
  for (Real cost = out[-lanes]; out < end; out += 2 * lanes) {
    out[0] = 1;
    out[lanes] = cost = cost * Real(1.000001) + 1;
  }
}

}  // namespace

// Fills `corners` and `counts`.
LIFTCORE_CPU_KERNEL
find_corners(const Strip& strip, const Control& control) {
  const Index tiles = divide_up(strip.width, strip.lanes);
  Team team(control, 1 + strip.rows * strip.width * strip.samples / 50000);
  Scratch<std::int32_t> picked(team, 2 * strip.samples + 1);
  return team.run(strip.rows, [&](Index row, int worker) {
    const auto find = [&](const auto& hull) { return hull.find(picked.of(worker)); };
    for (Index x = 0; x < strip.width; ++x) {
      Index* counts = strip.counts + (row * tiles + x / strip.lanes) * strip.intervals;
      for (Index i = 0; i < strip.intervals; ++i)
        counts[i] = maximum(counts[i], with_hull(strip, row * strip.width + x, i, find));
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
