// Parallel-beam projection by Joseph's method, and its exact transpose.
//
// A ray interpolates linearly in each image row that it crosses, or in each column if it is closer
// to horizontal. Seen from a pixel, that is a tent over the detector of half-width
// max(|cos|, |sin|). So both directions sample a line at evenly spaced places.
#include "operators/radon.hpp"
#include "common/lanes.hpp"
#include "common/team.hpp"

namespace liftcore {

namespace {

constexpr Index kViewsPerJob = 8, kRowsPerJob = 8;

// Samples lines at places that are `step` apart, a register at a time. Where each register starts
// is tabled as a whole number and a fraction, so float32 only ever holds small places.
template <class Real>
class Sampler {
  using L = Lanes<Real>;
  using V = typename L::V;

 public:
  struct Start {
    Index whole;
    Real fraction;
  };

  Sampler() = default;

  Sampler(Index count, double step, double half_width, double height, Start* table)
      : count_(count), step_(step), half_width_(half_width), height_(height), starts_(table) {
    for (Index k = 0; k * L::kWidth < count; ++k) table[k] = split(k * L::kWidth * step);
  }

  // Adds to out[i] the line's values under a tent at start + i * step. It may write into the
  // margin. A tent that is not Narrow has a half-width of 1.
  template <bool Narrow>
  LIFTCORE_INLINE void add(Real* out, const Real* line, Index length, double start) const {
    // Only these samples can touch the line.
    const double one_end = (-1 - start) / step_, other_end = (length - start) / step_;
    const Index first = clamp<double>(minimum(one_end, other_end) + 1, 0, count_);
    const Index end = clamp<double>(maximum(one_end, other_end) + 1, 0, count_);
    if (first >= end) return;
    const double lowest = minimum(step_ * (L::kWidth - 1), 0.0);
    const Start origin = split(start + lowest);
    const V offsets = maximum(L::index() * V(step_) - V(lowest), V(0)) + V(origin.fraction);
    const V peak(height_), slope(height_ / half_width_), foot(height_ - height_ / half_width_);
    const Start* at = starts_ + first / L::kWidth;
    for (Index i = first / L::kWidth * L::kWidth; i < end; i += L::kWidth, ++at) {
      V here, next;
      const V past =
          look_up_pairs(line + (origin.whole + at->whole), offsets + V(at->fraction), here, next);
      const V sum = L::load(out + i);
      L::store(out + i, Narrow ? sum + here * maximum(peak - slope * past, V(0)) +
                                     next * maximum(foot + slope * past, V(0))
                               : sum + peak * (here + past * (next - here)));
    }
  }

 private:
  static LIFTCORE_INLINE Start split(double place) {
    const double whole = std::floor(place);
    return {Index(whole), Real(place - whole)};
  }

  Index count_;
  double step_, half_width_, height_;
  const Start* starts_;
};

template <class Real>
struct Projector {
  const Projections& scan;
  typename Sampler<Real>::Start* tables;  // kViewsPerJob of them
  Index table_size;

  // A few views share each image line while it is in the cache.
  void project(Index slice, Index first_view) const {
    const Index views = minimum(kViewsPerJob, scan.views - first_view);
    Sampler<Real> samplers[kViewsPerJob];
    Crossing ways[kViewsPerJob];
    for (Index v = 0; v < views; ++v) {
      const double along = (ways[v] = scan.crossing(first_view + v)).along;
      samplers[v] = {scan.detectors, 1 / along, 1, 1 / absolute(along), tables + v * table_size};
    }
    for (Index n = 0; n < maximum(scan.height, scan.width); ++n)
      for (Index v = 0; v < views; ++v) {
        const auto [image, lines, length, along, across] = ways[v];
        if (n >= lines) continue;
        samplers[v].template add<false>(
            scan.line<Real>(scan.sinogram, slice * scan.views + first_view + v, scan.detectors),
            scan.line<Real>(image, slice * lines + n, length), length,
            length / 2 - (scan.center + (n - lines / 2) * across) / along);
      }
  }

  void back_project(Index slice, Index first_row) const {
    for (Index view = 0; view < scan.views; ++view) {
      const double per_x = scan.waves[2 * view], per_y = -scan.waves[2 * view + 1];
      const double half_width = maximum(absolute(per_x), absolute(per_y));
      const Sampler<Real> sampler(scan.width, per_x, half_width, 1 / half_width, tables);
      const Real* values =
          scan.line<Real>(scan.sinogram, slice * scan.views + view, scan.detectors);
      for (Index y = first_row; y < minimum(first_row + kRowsPerJob, scan.height); ++y)
        sampler.template add<true>(
            scan.line<Real>(scan.rows, slice * scan.height + y, scan.width), values, scan.detectors,
            scan.center + (y - scan.height / 2) * per_y - scan.width / 2 * per_x);
    }
  }
};

template <class Real, class Visitor>
bool for_each_block(const Projections& scan, Index lines, Index per_job, const Control& control,
                    Visitor visit) {
  const Index blocks = divide_up(lines, per_job), jobs = scan.slices * blocks;
  const Index work = scan.slices * scan.height * scan.width * scan.views;
  const Index table_size = divide_up(maximum(scan.width, scan.detectors), Lanes<Real>::kWidth);
  Team team(control, clamp<Index>(work >> 20, 1, maximum<Index>(jobs, 1)));
  Scratch<typename Sampler<Real>::Start> tables(team, kViewsPerJob * table_size);
  return team.run(jobs, [&](Index job, int worker) {
    visit(Projector<Real>{scan, tables.of(worker), table_size}, job / blocks,
          job % blocks * per_job);
  });
}

template <class... Arguments>
bool in_precision(const Projections& scan, const Arguments&... arguments) {
  return scan.real_bytes == 4 ? for_each_block<float>(scan, arguments...)
                              : for_each_block<double>(scan, arguments...);
}

}  // namespace

LIFTCORE_CPU_KERNEL
project(const Projections& scan, const Control& control) {
  return in_precision(
      scan, scan.views, kViewsPerJob, control,
      [](auto projector, Index slice, Index view) { projector.project(slice, view); });
}

LIFTCORE_CPU_KERNEL
back_project(const Projections& scan, const Control& control) {
  return in_precision(
      scan, scan.height, kRowsPerJob, control,
      [](auto projector, Index slice, Index row) { projector.back_project(slice, row); });
}

}  // namespace liftcore
