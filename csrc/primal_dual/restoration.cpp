// The passes of PDHG on the CPU.
#include "common/lanes.hpp"
#include "common/wavefront.hpp"
// After the lanes, which it uses.
#include "primal_dual/certificate_math.hpp"

namespace liftcore {
namespace {

// Small problems are done sooner than a thread wakes.
constexpr Index kValuesPerJob = 1 << 14;

template <class Real, int Axes>
class Passes {
 public:
  Passes(const Restoration& problem, const Control& control)
      : problem_(problem),
        team_(control,
              minimum(problem.rows(), divide_up(problem.rows() * row_size(), kValuesPerJob))),
        memory_(team_, problem.scratch_size() * Doubles::kWidth) {}

  bool step(const PdhgStep* steps, Index count) {
    const auto primal = [&](Index iteration, Index row, int) {
      problem_.second_order ? primal_row<true>(row, steps[iteration], false)
                            : primal_row<false>(row, steps[iteration], false);
    };
    const auto dual = [&](Index iteration, Index row, int worker) {
      Real* scratch = reinterpret_cast<Real*>(memory_.of(worker));
      problem_.second_order ? dual_row<true>(row, steps[iteration], scratch)
                            : dual_row<false>(row, steps[iteration], scratch);
    };
    if (count == 1)
      return for_each_row([&](Index row, int worker) { primal(0, row, worker); }) &&
             for_each_row([&](Index row, int worker) { dual(0, row, worker); });
    // As many iterations at a time as keep their rows in a core's cache.
    const Index lag = Axes == 2 ? 1 : problem_.shape[1], skew = lag << problem_.second_order;
    const Index bytes = skew * row_size() * Slots{Axes}.count(problem_.second_order) * sizeof(Real);
    const Index depth = clamp<Index>(minimum((1 << 20) / bytes, count / (2 * team_.size())), 1, 4);
    return run_wavefront(team_, count, depth, problem_.rows(), lag, skew, primal, dual);
  }

  bool propose(double size) {
    return for_each_row([&](Index row, int) { primal_row<false>(row, {size}, true); });
  }

  bool certify() {
    return for_each_row([&](Index index, int worker) {
      const Restoration problem = problem_;
      const Row<Real, double, Axes> row(problem, index);
      Certificate<Real, Axes> certificate;
      for (Index x = 0; x < problem.shape[0]; x += Doubles::kWidth)
        certificate.add(row, x, memory_.of(worker));
      reinterpret_cast<RestorationSums*>(problem.sums)[index] = certificate.total();
    });
  }

 private:
  Index row_size() const { return problem_.pitch * problem_.channels; }

  // The copies let the compiler keep in registers what no store can change.
  template <bool SecondOrder>
  __attribute__((noinline)) void primal_row(Index index, const PdhgStep step, bool propose) const {
    const Restoration problem = problem_;
    const Row<Real, Real, Axes> row(problem, index);
    for (int channel = 0; channel < problem.channels; ++channel)
      for (Index x = 0; x < problem.shape[0]; x += Lanes<Real>::kWidth)
        step_primal<Real, Axes, SecondOrder>(row, channel, x, step, propose);
  }

  template <bool SecondOrder>
  __attribute__((noinline)) void dual_row(Index index, const PdhgStep step, Real* scratch) const {
    const Restoration problem = problem_;
    const Row<Real, Real, Axes> row(problem, index);
    if (problem.channels == 1) {
      for (Index x = 0; x < problem.shape[0]; x += Lanes<Real>::kWidth)
        step_dual<Real, Axes, SecondOrder, true>(row, x, step, scratch, problem_);
      return;
    }
    for (Index x = 0; x < problem.shape[0]; x += Lanes<Real>::kWidth)
      step_dual<Real, Axes, SecondOrder>(row, x, step, scratch, problem_);
  }

  template <class Visitor>
  bool for_each_row(Visitor visit) {
    const Index per_job = divide_up(kValuesPerJob, row_size()), rows = problem_.rows();
    return team_.run(divide_up(rows, per_job), [&](Index job, int worker) {
      [[maybe_unused]] const FlushSubnormals flushing;
      for (Index row = job * per_job; row < minimum((job + 1) * per_job, rows); ++row)
        visit(row, worker);
    });
  }

  const Restoration problem_;
  Team team_;
  Scratch<double> memory_;
};

template <class Visitor>
bool with_passes(const Restoration& problem, const Control& control, Visitor visit) {
  const auto with_real = [&](auto real) {
    return problem.axes < 3 ? visit(Passes<decltype(real), 2>(problem, control))
                            : visit(Passes<decltype(real), 3>(problem, control));
  };
  return problem.real_bytes == 4 ? with_real(float()) : with_real(double());
}

}  // namespace

LIFTCORE_CPU_KERNEL
step_restoration(const Restoration& problem, const PdhgStep* steps, Index count,
                 const Control& control) {
  return with_passes(problem, control, [&](auto&& passes) { return passes.step(steps, count); });
}

// Writes to `exchange` the image after a step of this size along the duals' divergence.
LIFTCORE_CPU_KERNEL
propose_image(const Restoration& problem, double size, const Control& control) {
  return with_passes(problem, control, [&](auto&& passes) { return passes.propose(size); });
}

LIFTCORE_CPU_KERNEL
restore_certify(const Restoration& problem, const Control& control) {
  return with_passes(problem, control, [&](auto&& passes) { return passes.certify(); });
}

}  // namespace liftcore
