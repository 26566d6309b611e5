// Runs a Model of relaxation_math.hpp on the CPU. The including file defines LIFTCORE_MODEL_TYPE.
#pragma once

#include "common/pack.hpp"
#include "common/wavefront.hpp"
#include "labelling/relaxation_math.hpp"

namespace liftcore {
namespace {  // each including file has a Model of its own

// A tile, stored as Real and computed on as Scalar.
template <class Real, class Scalar, int Axes>
class TileSite {
  using Row = TileRow<Real, kLanes, Axes>;

 public:
  using V = Pack<Scalar, kLanes>;
  static constexpr int kAxes = Axes, kStride = kLanes;

  LIFTCORE_INLINE TileSite(const Row& row, Index column)
      : row_(row),
        column_(column),
        own_(row.own + column * row.tile_size),
        after_(own_ + (column + 1 < row.tiles ? row.tile_size : 0)),
        before_(own_ - (column > 0 ? row.tile_size : 0)) {}

  LIFTCORE_INLINE Index tile() const { return row_.first_tile + column_; }
  LIFTCORE_INLINE V read(const Real* lanes) const { return V::load(lanes); }
  LIFTCORE_INLINE V get(Index slot) const { return read(own_ + slot * kLanes); }

  // Unlike memcpy, a vector store does not make the compiler reload every pointer.
  LIFTCORE_INLINE void set(Index slot, V value) const {
    for (int part = 0; part < V::kParts; ++part)
      reinterpret_cast<typename V::Native*>(own_ + slot * kLanes)[part] = value.part[part];
  }

  LIFTCORE_INLINE V next(int axis, Index slot) const {
    if (axis == 0) return shift_down(get(slot), read(after_ + slot * kLanes));
    return read(own_ + row_.ahead[axis] + slot * kLanes);
  }

  LIFTCORE_INLINE V previous(int axis, Index slot) const {
    if (axis == 0) return shift_up(read(before_ + slot * kLanes), get(slot));
    return read(own_ + row_.behind[axis] + slot * kLanes);
  }

  LIFTCORE_INLINE V edge_weight(int axis) const {
    return read(row_.edge_weight + column_ * Row::kWeightTile + axis * kLanes);
  }

  LIFTCORE_INLINE V weight_before(int axis) const {
    const V lanes =
        read(row_.weight_before[axis] + column_ * row_.weight_stride[axis] + axis * kLanes);
    return axis == 0 ? shift_up(lanes, edge_weight(0)) : lanes;
  }

 private:
  const Row& row_;
  const Index column_;
  Real* const own_;
  const Real *const after_, *const before_;
};

template <template <class, int> class ModelOf, class Real, int Axes>
class RelaxationPasses {
  using Model = ModelOf<Real, Axes>;
  using Row = TileRow<Real, kLanes, Axes>;

  // Pairs of passes in one job.
  static constexpr Index kDepth = 2;

 public:
  RelaxationPasses(const Problem& problem, const Iterates& iterates, const Control& control)
      : problem_(problem),
        iterates_(iterates),
        rows_(problem.rows()),
        team_(control, minimum(rows_, 1 + problem.pixels() * iterates.slots / 100000)) {}

  bool load(const void* start) {
    const Row first(problem_, iterates_, 0);
    team_.claim_pages(iterates_.data, rows_ * first.tiles * first.tile_size * sizeof(Real));
    return for_each_record([&](const Model& model, Index pixel, auto record) LIFTCORE_LAMBDA {
      model.load(problem_, pixel, record, static_cast<const typename Model::Answer*>(start));
    });
  }

  bool round(double threshold, void* answer) {
    return for_each_record<true>([=](const Model& model, Index pixel, auto record) LIFTCORE_LAMBDA {
      static_cast<typename Model::Answer*>(answer)[pixel] = model.round(record, threshold);
    });
  }

  bool step(Index iterations, int parts, Real step_ratio, Real relaxation) {
    const Index pairs = iterations * parts, lag = Axes == 2 ? 1 : problem_.shape[1];
    const auto step_of = [&](Index pair) {
      return Step<Real>{step_ratio, pair + parts < pairs ? relaxation : 1,
                        static_cast<int>(pair % parts), parts};
    };
    return run_wavefront(
        team_, pairs, kDepth, rows_, lag, lag,
        [&](Index pair, Index row, int) {
          if (problem_.own.steps(row, rows_, pair, false)) step_row<true>(row, step_of(pair));
        },
        [&](Index pair, Index row, int) {
          if (problem_.own.steps(row, rows_, pair, true)) step_row<false>(row, step_of(pair));
        });
  }

  bool certify(RelaxationSums<double>& total) {
    using V = Pack<double, kLanes>;
    Zeros<RelaxationSums<double>> of_row(rows_);
    const auto settle = [&](const Model& model, Index index) {
      const Row row(problem_, iterates_, index);
      for (Index column = 0; column < row.tiles; ++column)
        model.settle(TileSite<Real, Real, Axes>(row, column));
    };
    const auto add_up = [&](const Model& model, Index index) {
      const Row row(problem_, iterates_, index);
      RelaxationSums<V> sums{0, 0, 0, 0, 0};
      if (!problem_.owns(index)) return;
      for (Index column = 0; column < row.tiles; ++column)
        sums = sums + model.certify(TileSite<Real, double, Axes>(row, column));
      of_row[index] = {sum_of_lanes(sums.relaxed), sum_of_lanes(sums.bound),
                       sum_of_lanes(sums.dual_slack), sum_of_lanes(sums.size),
                       sum_of_lanes(sums.carried)};
    };
    if (!for_each_row(settle) || !for_each_row(add_up)) return false;
    total = {};
    for (const RelaxationSums<double>& sums : of_row) total = total + sums;
    return true;
  }

 private:
  template <bool Columns>
  __attribute__((noinline)) void step_row(Index index, const Step<Real> step) const {
    const Model model(problem_, iterates_);
    const Row row(problem_, iterates_, index);
    for (Index column = 0; column < row.tiles; ++column) {
      const TileSite<Real, Real, Axes> site(row, column);
      Columns ? model.step_columns(site, step) : model.step_duals(site, step);
    }
  }

  template <class Visitor>
  bool for_each_row(Visitor visit) {
    const Index per_job = divide_up(1 << 17, problem_.shape[0] * iterates_.slots);
    return team_.run(divide_up(rows_, per_job), [&](Index job, int) {
      const Model model(problem_, iterates_);
      for (Index row = job * per_job; row < minimum((job + 1) * per_job, rows_); ++row)
        visit(model, row);
    });
  }

  template <bool Short = false, class Visitor>
  bool for_each_record(Visitor visit) {
    return for_each_row([&](const Model& model, Index index) {
      const Row row(problem_, iterates_, index);
      const Index first = problem_.pixel({0, index % problem_.shape[1], index / problem_.shape[1]});
      const Index width = problem_.shape[0], stride = problem_.stride[0];
      // Whole tiles of neighbouring pixels, in a loop that the compiler can vectorise.
      const Index plain = Short && !problem_.mask && stride == 1 ? width / kLanes : 0;
      for (Index column = 0; column < plain; ++column)
        for (int lane = 0; lane < kLanes; ++lane)
          visit(model, first + column * kLanes + lane,
                Record<Real, kLanes>{row.own + column * row.tile_size + lane,
                                     row.first_tile + column, lane});
      for (Index x = plain * kLanes; x < width; ++x) {
        const Index pixel = first + x * stride, column = std::size_t(x) / kLanes;
        const int lane = std::size_t(x) % kLanes;
        if (!problem_.inside(pixel)) continue;
        visit(model, pixel,
              Record<Real, kLanes>{row.own + column * row.tile_size + lane, row.first_tile + column,
                                   lane});
      }
    });
  }

  const Problem problem_;
  const Iterates iterates_;
  const Index rows_;
  Team team_;
};

// A chain counts as a grid of one row.
template <class Visitor>
bool with_passes(const Problem& problem, const Iterates& iterates, const Control& control,
                 Visitor visit) {
  const auto with_real = [&](auto real) {
    using Real = decltype(real);
    return problem.axes < 3
               ? visit(RelaxationPasses<LIFTCORE_MODEL_TYPE, Real, 2>(problem, iterates, control))
               : visit(RelaxationPasses<LIFTCORE_MODEL_TYPE, Real, 3>(problem, iterates, control));
  };
  return iterates.real_bytes == 4 ? with_real(float()) : with_real(double());
}

template <class Real>
bool blend_as(const Real* data, Real* mean, Index count, Real kept, const Control& control) {
  constexpr Index kPerJob = 1 << 17;
  const Index jobs = divide_up(count, kPerJob);
  return Team(control, jobs).run(jobs, [&](Index job, int) {
    const Real* __restrict from = data + job * kPerJob;
    Real* __restrict to = mean + job * kPerJob;
    const Index size = minimum(kPerJob, count - job * kPerJob);
    for (Index i = 0; i < size; ++i) to[i] = blended(from[i], to[i], kept);
  });
}

}  // namespace

// Fills the costs of iterates that start as zeros or as narrower iterates. With a `start`, also
// sets the columns to that answer.
LIFTCORE_CPU_KERNEL
load_iterates(const Problem& problem, const Iterates& iterates, const void* start,
              const Control& control) {
  return with_passes(problem, iterates, control, [&](auto&& passes) { return passes.load(start); });
}

// The last iteration is not over-relaxed, which leaves the duals feasible.
LIFTCORE_CPU_KERNEL
step_iterates(const Problem& problem, const Iterates& iterates, Index iterations, int parts,
              double step_ratio, double relaxation, const Control& control) {
  return with_passes(problem, iterates, control, [&](auto&& passes) {
    return passes.step(iterations, parts, step_ratio, relaxation);
  });
}

LIFTCORE_CPU_KERNEL
certify_iterates(const Problem& problem, const Iterates& iterates, RelaxationSums<double>* total,
                 const Control& control) {
  return with_passes(problem, iterates, control,
                     [&](auto&& passes) { return passes.certify(*total); });
}

// Turns the certified columns into an answer for each pixel.
LIFTCORE_CPU_KERNEL
round_iterates(const Problem& problem, const Iterates& iterates, double threshold, void* answer,
               const Control& control) {
  return with_passes(problem, iterates, control,
                     [&](auto&& passes) { return passes.round(threshold, answer); });
}

// Moves `mean` towards `data`, and leaves the share `kept` of their difference.
LIFTCORE_CPU_KERNEL
blend_iterates(const Iterates& mean, const void* data, Index count, double kept,
               const Control& control) {
  if (mean.real_bytes == 4)
    return blend_as<float>(static_cast<const float*>(data), static_cast<float*>(mean.data), count,
                           kept, control);
  return blend_as(static_cast<const double*>(data), static_cast<double*>(mean.data), count, kept,
                  control);
}

}  // namespace liftcore
