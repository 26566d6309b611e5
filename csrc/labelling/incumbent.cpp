// The best labelling so far, judged by the user's own costs and weights in float64.
#include <numeric>
#include <vector>

#include "common/team.hpp"
#include "labelling/energy_math.hpp"

namespace liftcore {

namespace {

template <class Cost>
LIFTCORE_INLINE double paid_at(const Problem& problem, const Cost* cost, const Incumbent& incumbent,
                               Index pixel) {
  return incumbent.paid ? incumbent.paid[pixel]
                        : excess_at(problem, cost, pixel, incumbent.labelling[pixel]);
}

// Returns the sum of term(x) for x below `count`. Each lane takes a fixed set of terms, so that the
// compiler can vectorise it.
template <class Term>
LIFTCORE_INLINE double sum_in_lanes(Index count, Term term) {
  constexpr Index kSums = 16;
  double sums[kSums] = {}, rest = 0;
  Index x = 0;
  for (; x + kSums <= count; x += kSums)
    for (Index lane = 0; lane < kSums; ++lane) sums[lane] += term(x + lane);
  for (; x < count; ++x) rest += term(x);
  return std::accumulate(sums, sums + kSums, rest);
}

// For two labels under plain anisotropic TV, in loops without a branch.
template <int Axes, class Cost>
double two_label_row_energy(const Problem& problem, const Cost* cost, const Incumbent& incumbent,
                            const Index (&at)[3]) {
  const Index first = problem.pixel(at), width = problem.shape[0];
  const std::int32_t* labels = incumbent.labelling + first;
  const double* paid = incumbent.paid;
  double sum = paid ? sum_in_lanes(width, [&](Index x) LIFTCORE_LAMBDA { return paid[first + x]; })
                    : sum_in_lanes(width, [&](Index x) LIFTCORE_LAMBDA {
                        const Cost* pair = cost + 2 * (first + x);
                        const double rise = double(pair[1]) - double(pair[0]), fall = -rise;
                        return maximum(labels[x] ? rise : fall, 0.0);
                      });
  for (int axis = 0; axis < Axes; ++axis) {
    const Index edges = axis == 0 ? width - 1 : width * (at[axis] + 1 < problem.shape[axis]);
    const std::int32_t* next = labels + problem.stride[axis];
    std::uint32_t cut = 0;
    for (Index x = 0; x < edges; ++x) cut += labels[x] ^ next[x];
    sum += cut * edge_term(problem, 0, axis, problem.step(0));
  }
  return sum;
}

template <int Axes, class Cost>
double row_energy(const Problem problem, const Cost* cost, const Incumbent incumbent, Index row) {
  Index at[3] = {0, row % problem.shape[1], row / problem.shape[1]};
  double sum = 0;
  if (!problem.owns(row)) return 0;
  const std::int32_t* const labelling = incumbent.labelling;
  const bool uniform =
      !(problem.weight_stride[0] | problem.weight_stride[1] | problem.weight_stride[2]);
  if (problem.labels == 2 && problem.penalty == kTotalVariation && !incumbent.isotropic &&
      uniform && !problem.mask && problem.stride[0] == 1 && problem.shape[0] < Index(1) << 32)
    return two_label_row_energy<Axes>(problem, cost, incumbent, at);
  Index ahead[Axes];
  LIFTCORE_UNROLL
  for (int axis = 0; axis < Axes; ++axis)
    ahead[axis] = at[axis] + 1 < problem.shape[axis] ? problem.stride[axis] : 0;
  for (Index pixel = problem.pixel(at); at[0] < problem.shape[0];
       ++at[0], pixel += problem.stride[0]) {
    if (!problem.inside(pixel)) continue;
    // Most pixels are level with their neighbours, which is quicker to see than to price.
    std::int32_t differs = at[0] + 1 == problem.shape[0] || problem.penalty >= kTable;
    if (!differs) {
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis)
        differs |= labelling[pixel + ahead[axis]] ^ labelling[pixel];
    }
    const double paid = paid_at(problem, cost, incumbent, pixel);
    sum += differs ? paid + variation_at<Axes>(problem, incumbent.isotropic, labelling, pixel, at)
                   : paid;
  }
  return sum;
}

template <int Axes, class Cost>
class Fusion {
 public:
  Fusion(const Problem& problem, const Cost* cost, const Incumbent& incumbent,
         std::int32_t* candidate)
      : problem_(problem),
        cost_(cost),
        incumbent_(incumbent),
        labelling_(incumbent.labelling),
        candidate_(candidate),
        listed_(problem.pixels()) {}

  double run(const Control& control) {
    double saved = 0;
    Team team(control, 1);
    for (Index row = 0; row < problem_.rows() && (row % 16 || !team.stopping(0)); ++row) {
      Site site{0, {0, row % problem_.shape[1], row / problem_.shape[1]}};
      const Index first = problem_.pixel(site.at), stride = problem_.stride[0];
      for (Index x = 0, width = problem_.shape[0]; x < width; ++x) {
        const Index pixel = first + x * stride;
        if (candidate_[pixel] == labelling_[pixel] || !problem_.inside(pixel)) continue;
        site.pixel = pixel;
        site.at[0] = x;
        gather_region(site);
        saved += decide_region();
      }
    }
    return saved;
  }

 private:
  struct Site {
    Index pixel, at[3];
  };
  struct Change {
    Site site;
    std::int32_t label;
    double paid;
  };

  // Moves `site` by one pixel. Returns false if that leaves the problem.
  LIFTCORE_INLINE bool move(Site& site, int axis, int by) const {
    site.at[axis] += by;
    site.pixel += by * problem_.stride[axis];
    return site.at[axis] >= 0 && site.at[axis] < problem_.shape[axis] &&
           problem_.inside(site.pixel);
  }

  // A region's pixels share terms and move the same way. Upward and downward moves never help each
  // other, so they are better judged apart.
  void gather_region(const Site& seed) {
    const bool upwards = candidate_[seed.pixel] > labelling_[seed.pixel];
    const auto visit = [&](const Site& site) {
      const std::int32_t label = candidate_[site.pixel], current = labelling_[site.pixel];
      if (upwards ? label <= current : label >= current) return;
      region_.push_back({site, label, 0});
      __builtin_prefetch(cost_ + site.pixel * problem_.labels + label);
      candidate_[site.pixel] = current;
    };
    region_.clear();
    terms_.clear();
    visit(seed);
    for (std::size_t i = 0; i < region_.size(); ++i) {
      const Site site = region_[i].site;
      list_term(site);
      LIFTCORE_UNROLL
      for (int axis = 0; axis < Axes; ++axis) {
        Site after = site, before = site;
        if (move(after, axis, 1)) visit(after);
        if (!move(before, axis, -1)) continue;
        visit(before);
        list_term(before);
        for (int other = 0; incumbent_.isotropic && other < Axes; ++other) {
          Site diagonal = before;
          if (other != axis && move(diagonal, other, 1)) visit(diagonal);
        }
      }
    }
  }

  LIFTCORE_INLINE void list_term(const Site& site) {
    if (listed_[site.pixel]) return;
    listed_[site.pixel] = true;
    terms_.push_back(site);
  }

  double variation() const {
    double sum = 0;
    for (const Site& site : terms_)
      sum += variation_at<Axes>(problem_, incumbent_.isotropic, labelling_, site.pixel, site.at);
    return sum;
  }

  double decide_region() {
    double before = variation(), after = 0;
    for (Change& change : region_) {
      const Index pixel = change.site.pixel;
      change.paid = excess_at(problem_, cost_, pixel, change.label);
      before += paid_at(problem_, cost_, incumbent_, pixel);
      after += change.paid;
      labelling_[pixel] = change.label;
    }
    after += variation();
    const bool better = after < before;
    for (const Change& change : region_) {
      const Index pixel = change.site.pixel;
      if (better && incumbent_.paid) incumbent_.paid[pixel] = change.paid;
      labelling_[pixel] = candidate_[pixel] = better ? change.label : candidate_[pixel];
    }
    for (const Site& site : terms_) listed_[site.pixel] = false;
    return better ? before - after : 0;
  }

  const Problem problem_;
  const Cost* const cost_;
  const Incumbent incumbent_;
  std::int32_t *const labelling_, *const candidate_;
  std::vector<std::uint8_t> listed_;
  std::vector<Change> region_;
  std::vector<Site> terms_;  // the pixels whose forward differences the region touches
};

}  // namespace

// Writes the energy, less the pixels' least costs.
LIFTCORE_CPU_KERNEL
incumbent_energy(const Problem& problem, bool isotropic, std::int32_t* labelling, double* paid,
                 double* energy, const Control& control) {
  const Incumbent incumbent{isotropic, labelling, paid};
  const Index rows = problem.rows(), rows_per_job = divide_up(8192, problem.shape[0]);
  std::vector<double> sums(divide_up(rows, rows_per_job));
  Team team(control.unstoppable(), 1 + problem.pixels() / 50000);
  team.run(sums.size(), [&](Index job, int) {
    double sum = 0;
    for (Index row = job * rows_per_job; row < minimum((job + 1) * rows_per_job, rows); ++row)
      sum += with_axes(problem, [&](auto axes) {
        return with_cost(problem, [&](auto cost) {
          return row_energy<axes.value>(problem, cost, incumbent, row);
        });
      });
    sums[job] = sum;
  });
  *energy = std::accumulate(sums.begin(), sums.end(), 0.0);
  return true;
}

// Splits the pixels where `candidate` differs into connected regions, and takes over each one that
// lowers the energy. Roundings err in different places, so this beats keeping the better of the
// two. Overwrites `candidate`, and writes the energy saved. If it is stopped, the incumbent is
// still whole.
LIFTCORE_CPU_KERNEL
fuse_candidate(const Problem& problem, bool isotropic, std::int32_t* labelling, double* paid,
               std::int32_t* candidate, double* saved, const Control& control) {
  const Incumbent incumbent{isotropic, labelling, paid};
  *saved = with_axes(problem, [&](auto axes) {
    return with_cost(problem, [&](auto cost) {
      using Cost = std::remove_const_t<std::remove_pointer_t<decltype(cost)>>;
      return Fusion<decltype(axes)::value, Cost>(problem, cost, incumbent, candidate).run(control);
    });
  });
  return true;
}

// Fills `paid` for the labelling as it is.
LIFTCORE_CPU_KERNEL
price_labelling(const Problem& problem, const std::int32_t* labelling, double* paid,
                const Control& control) {
  constexpr Index kPixelsPerJob = 8192;
  Team team(control.unstoppable(), 1 + problem.pixels() / 50000);
  return team.run(divide_up(problem.pixels(), kPixelsPerJob), [&](Index job, int) {
    const Index end = minimum((job + 1) * kPixelsPerJob, problem.pixels());
    with_cost(problem, [&](auto cost) {
      for (Index pixel = job * kPixelsPerJob; pixel < end; ++pixel)
        paid[pixel] = excess_at(problem, cost, pixel, labelling[pixel]);
    });
  });
}

}  // namespace liftcore
