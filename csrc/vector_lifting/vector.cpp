// The CPU's loops over the pixels. SIMD lanes run across the labels, as a joint cost lies that way.
#include "common/lanes.hpp"
#include "common/wavefront.hpp"
// After the lanes, which they use.
#include "vector_lifting/certificate_math.hpp"
#include "vector_lifting/message_math.hpp"

namespace liftcore {
namespace {

class Passes {
 public:
  Passes(const VectorProblem& problem, const VectorState& state, const Control& control)
      : problem_(problem),
        state_(state),
        width_(problem.shape[0]),
        rows_(problem.pixels / width_),
        team_(control, minimum(rows_, 1 + problem.pixels * (problem.cells + 100) / 100000)),
        memory_(team_, VectorScratch(problem, nullptr).size) {}

  // Visits each pixel after those before it along every axis, or after those behind it.
  template <class Visitor>
  bool sweep(bool backward, Visitor visit) {
    constexpr Index kRun = 32;
    Zeros<Progress> progress(rows_);
    return team_.run(rows_, [&](Index job, int worker) {
      [[maybe_unused]] const FlushSubnormals flushing;
      const VectorScratch scratch(problem_, memory_.of(worker));
      for (Index done = 0; done < width_; done += kRun) {
        const Index end = minimum(done + kRun, width_);
        if (done % 1024 == 0 && team_.stopping(worker)) return;
        // The row before has waited for all before it, so that covers the plane before too.
        if (job > 0 && !team_.wait_for(progress[job - 1].done, end, worker)) return;
        for (Index i = job * width_ + done; i < job * width_ + end; ++i) {
          const Index pixel = backward ? problem_.pixels - 1 - i : i;
          prefetch(clamp<Index>(pixel + (backward ? -2 : 2), 0, problem_.pixels - 1), backward);
          if (problem_.inside(pixel)) visit(site(scratch, pixel));
        }
        progress[job].done.store(end, std::memory_order_release);
      }
    });
  }

  // Calls visit(site, sums of its row) in any order.
  template <class Visitor>
  bool for_each_pixel(Visitor visit) {
    return team_.run(rows_, [&](Index row, int worker) {
      VectorSums sums{};
      along(row, worker, [&](const RelaxedSite& site) { visit(site, sums); });
      state_.sums[row] = problem_.owns(row) ? sums : VectorSums{};
    });
  }

  template <int Axes>
  bool step(Index iterations, const VectorStep& asked) {
    const auto step_at = [&](Index iteration) {
      VectorStep step = asked;
      if (iteration + 1 == iterations) step.relaxation = 1;
      return step;
    };
    const auto columns = [&](Index iteration, Index row, int worker) {
      if (!problem_.own.steps(row, rows_, iteration, false)) return;
      const VectorStep step = step_at(iteration);
      along(row, worker, [&](const RelaxedSite& site) { step_columns<Axes>(site, step); });
    };
    const auto duals = [&](Index iteration, Index row, int worker) {
      if (!problem_.own.steps(row, rows_, iteration, true)) return;
      const VectorStep step = step_at(iteration);
      if (!problem_.fixed_radii()) {
        along(row, worker, [&](const RelaxedSite& site) { measure_excess<Axes>(site, step); });
        step_radii_of(row, worker, step);
      }
      along(row, worker, [&](const RelaxedSite& site) { step_duals<Axes>(site, step); });
    };
    const Index lag = problem_.axes < 3 ? 1 : problem_.shape[1];
    return run_wavefront(team_, iterations, 2, rows_, lag, lag, columns, duals);
  }

 private:
  // One sweep takes all pixels, so none is at an end of the period.
  RelaxedSite site(const VectorScratch& scratch, Index pixel) const {
    return {{problem_, state_, scratch, pixel, 1}};
  }

  // A sweep reads too many short streams for the processor to foresee.
  void prefetch(Index pixel, bool backward) const {
    const auto fetch = [](const void* from, Index bytes) {
      for (Index at = 0; at < bytes; at += 64)
        __builtin_prefetch(static_cast<const char*>(from) + at, 0, 2);
    };
    const auto line_at = [&](int plane, Index at) {
      fetch(state_.planes + (plane * problem_.pixels + at) * problem_.line, 4 * problem_.line);
    };
    for (int axis = 0; axis < problem_.axes; ++axis) {
      line_at(axis, pixel);
      if (axis > 0 && pixel >= problem_.stride[axis]) line_at(axis, pixel - problem_.stride[axis]);
      if (!backward) line_at(problem_.axes + axis, pixel);
    }
    if (problem_.table_type == kBytes && problem_.cells < 2 << 14)
      fetch(static_cast<const char*>(problem_.cost) + pixel * problem_.cells, problem_.cells);
  }

  template <class Visitor>
  void along(Index row, int worker, Visitor visit) {
    const VectorScratch scratch(problem_, memory_.of(worker));
    // Copies, which the compiler knows that no store changes.
    const VectorProblem problem = problem_;
    const VectorState state = state_;
    for (Index pixel = row * width_, end = pixel + width_; pixel < end; ++pixel)
      if (problem.inside(pixel)) visit(RelaxedSite{{problem, state, scratch, pixel, 1}});
  }

  __attribute__((noinline)) void step_radii_of(Index row, int worker, const VectorStep& step) {
    const VectorScratch scratch(problem_, memory_.of(worker));
    for (Index x = 0; x < width_; x += kLanes)
      step_radii(problem_, state_, scratch, row * width_ + x, minimum<Index>(width_ - x, kLanes),
                 step);
  }

  const VectorProblem problem_;
  const VectorState state_;
  const Index width_, rows_;
  Team team_;
  Scratch<char> memory_;
};

}  // namespace

using Site = const RelaxedSite&;

LIFTCORE_CPU_KERNEL
vector_send(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
            const Control& control) {
  return Passes(problem, state, control).sweep(step.backward, [&](Site site) {
    send_messages(site, step);
  });
}

LIFTCORE_CPU_KERNEL
vector_choose(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
              const Control& control) {
  return Passes(problem, state, control).sweep(false, [&](Site site) {
    choose_labels(site, step);
  });
}

LIFTCORE_CPU_KERNEL
vector_certify_messages(const VectorProblem& problem, const VectorState& state, const VectorStep&,
                        const Control& control) {
  return Passes(problem, state, control).for_each_pixel([&](Site site, VectorSums& sums) {
    certify_messages(site, sums);
  });
}

LIFTCORE_CPU_KERNEL
vector_start_duals(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
                   const Control& control) {
  return Passes(problem, state, control).for_each_pixel([&](Site site, VectorSums&) {
    start_duals(site, step);
  });
}

LIFTCORE_CPU_KERNEL
vector_start_columns(const VectorProblem& problem, const VectorState& state, const VectorStep&,
                     const Control& control) {
  return Passes(problem, state, control).for_each_pixel([&](Site site, VectorSums&) {
    start_columns(site);
  });
}

LIFTCORE_CPU_KERNEL
vector_settle(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
              const Control& control) {
  return Passes(problem, state, control).for_each_pixel([&](Site site, VectorSums&) {
    settle_columns(site, step);
  });
}

LIFTCORE_CPU_KERNEL
vector_certify(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
               const Control& control) {
  return Passes(problem, state, control).for_each_pixel([&](Site site, VectorSums& sums) {
    certify_relaxation(site, step, sums);
  });
}

LIFTCORE_CPU_KERNEL
vector_round(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
             const Control& control) {
  return Passes(problem, state, control).for_each_pixel([&](Site site, VectorSums&) {
    round_columns(site, step);
  });
}

// The last iteration is not over-relaxed.
LIFTCORE_CPU_KERNEL
vector_step(const VectorProblem& problem, const VectorState& state, const VectorStep& step,
            Index iterations, const Control& control) {
  Passes passes(problem, state, control);
  return problem.axes < 3 ? passes.step<2>(iterations, step) : passes.step<3>(iterations, step);
}

// Writes what one pixel's lanes work in, for the sake of a GPU.
LIFTCORE_CPU_KERNEL
scratch_bytes(const VectorProblem& problem, Index* bytes, const Control&) {
  *bytes = VectorScratch(problem, nullptr).size;
  return true;
}

// Writes the costs [pixel][y][x] of `count` pixels.
LIFTCORE_CPU_KERNEL
tabulate_matches(const Matches& matches, Index first_pixel, Index count, std::uint8_t* costs,
                 const Control& control) {
  // Neighbouring pixels share the features that one row of labels reads.
  constexpr Index kPerJob = 64;
  const Index rows = 2 * matches.radius_y + 1, width = 2 * matches.radius_x + 1,
              cells = rows * width;
  const Index pitch = cells + kRegisterBytes;
  Team team(control, divide_up(count, kPerJob));
  Scratch<std::uint8_t> memory(team, kPerJob * pitch);
  team.claim_pages(costs, count * cells);
  return team.run(divide_up(count, kPerJob), [&](Index job, int worker) {
    const Matches local = matches;
    const Index first = job * kPerJob, size = minimum(kPerJob, count - first);
    std::uint8_t* tables = memory.of(worker);
    for (Index row = 0; row < rows; ++row) {
      Index y = (first_pixel + first) / local.width, x = (first_pixel + first) % local.width;
      for (Index i = 0; i < size; ++i, y += ++x == local.width, x *= x < local.width)
        write_match_row<kRegisterBytes>(local, y, x, row, tables + i * pitch + row * width);
    }
    for (Index i = 0; i < size; ++i)
      std::memcpy(costs + (first + i) * cells, tables + i * pitch, cells);
  });
}

}  // namespace liftcore
