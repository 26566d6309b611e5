// The first pass over a cost volume, the energy of a labelling, and the fusion of two labellings.
// Threads take the pixels in memory order.
// Variants: AXES=1,2,3
#include <limits>

#include "labelling/columns.cuh"
#include "labelling/lipschitz_math.hpp"
#include "labelling/regions.cuh"

namespace liftcore {

struct Site {
  Index pixel, at[3];

  LIFTCORE_DEVICE Site(const Problem& problem, Index pixel) : pixel(pixel), at() {
    LIFTCORE_UNROLL
    for (int axis = 0; axis < kAxes; ++axis) at[axis] = problem.position(pixel, axis);
  }
};

// This thread's pixel, or -1 if that is outside.
LIFTCORE_DEVICE Index own_pixel(const Problem& problem) {
  const Index pixel = thread_index();
  return pixel < problem.pixels() && problem.inside(pixel) ? pixel : -1;
}

// As in cost_scan.cpp. The outputs must start as zeros; the first two may be null.
LIFTCORE_KERNEL(64)
scan_cost(Problem problem, double* least, std::int32_t* cheapest, std::int64_t* fingerprint) {
  const Index pixel = own_pixel(problem);
  double lowest = std::numeric_limits<double>::infinity();
  std::int32_t first = 0;
  std::uint64_t hash = pixel;
  read_column(problem, pixel, [&](Index label, double cost) {
    if (cost < lowest || cost != cost) lowest = cost, first = label;
    std::uint64_t bits;
    memcpy(&bits, &cost, sizeof(bits));
    hash = (hash ^ hash >> 29 ^ bits) * 0x9e3779b97f4a7c15u;
  });
  if (pixel >= 0 && least) least[pixel] = lowest, cheapest[pixel] = first;
  add_warp(fingerprint, hash ^ hash >> 29);
}

// Counts the pixels with a cost that is neither a whole number nor infinite.
LIFTCORE_KERNEL(64)
find_fractions(Problem problem, std::int64_t* found) {
  bool fraction = false;
  read_column(problem, own_pixel(problem),
              [&](Index, double cost) { fraction |= std::floor(cost) != cost; });
  add_warp(found, fraction);
}

// Writes each block's part of the energy, less the pixels' least costs.
LIFTCORE_KERNEL(256)
sum_energy(Problem problem, const std::int32_t* labelling, double* parts, int isotropic) {
  double sum = 0;
  for (Index pixel = thread_index(); pixel < problem.pixels(); pixel += thread_count())
    if (problem.inside(pixel))
      sum += excess_at(problem, pixel, labelling[pixel]) +
             variation_at<kAxes>(problem, isotropic, labelling, pixel, Site(problem, pixel).at);
  sum = reduce_block(sum, Add());
  if (threadIdx.x == 0) parts[blockIdx.x] = sum;
}

LIFTCORE_KERNEL(256)
finish_energy(const double* parts, Index count, double* energy) {
  const double sum = reduce_array(parts, count, Add());
  if (threadIdx.x == 0) *energy = sum;
}

// The labelling with all of a candidate's upward moves, or all of its downward ones. Moving pixels
// that share a term of the energy form a region. Regions share no term, so each is judged alone.
struct Fusion {
  std::int32_t* labelling;
  const std::int32_t* candidate;
  Regions regions;
  int upwards, isotropic;

  LIFTCORE_DEVICE std::int32_t operator[](Index pixel) const {
    return upwards ? maximum(labelling[pixel], candidate[pixel])
                   : minimum(labelling[pixel], candidate[pixel]);
  }

  LIFTCORE_DEVICE bool moves(Index pixel) const { return (*this)[pixel] != labelling[pixel]; }
};

// Calls visit(axis, next pixel) for those of a pixel's next ones that move.
template <class Visitor>
LIFTCORE_DEVICE void for_moving_next(const Problem& problem, const Fusion& fusion, const Site& site,
                                     Visitor visit) {
  LIFTCORE_UNROLL
  for (int axis = 0; axis < kAxes; ++axis) {
    const Index next = site.pixel + problem.stride[axis];
    if (problem.has_next(site.pixel, site.at[axis], axis) && fusion.moves(next)) visit(axis, next);
  }
}

LIFTCORE_KERNEL(256)
start_regions(Problem problem, Fusion fusion) {
  const Index pixel = own_pixel(problem);
  if (pixel < 0 || !fusion.moves(pixel)) return;
  fusion.regions.start(pixel);
}

LIFTCORE_KERNEL(256)
join_regions(Problem problem, Fusion fusion) {
  const Index pixel = own_pixel(problem);
  if (pixel < 0) return;
  Index member = fusion.moves(pixel) ? pixel : -1;
  if (member < 0 && !fusion.isotropic) return;
  for_moving_next(problem, fusion, Site(problem, pixel), [&](int, Index next) {
    if (member >= 0) fusion.regions.unite(member, next);
    member = next;
  });
}

LIFTCORE_KERNEL(256)
weigh_regions(Problem problem, Fusion fusion) {
  const Index pixel = own_pixel(problem);
  if (pixel < 0) return;
  const Site site(problem, pixel);
  const std::int32_t* labelling = fusion.labelling;
  const auto variation_change = [&] {
    return variation_at<kAxes>(problem, fusion.isotropic, fusion, pixel, site.at) -
           variation_at<kAxes>(problem, fusion.isotropic, labelling, pixel, site.at);
  };
  if (fusion.moves(pixel)) {
    const double paid =
        cost_at(problem, pixel, fusion[pixel]) - cost_at(problem, pixel, labelling[pixel]);
    fusion.regions.charge(pixel, paid + variation_change());
  } else if (fusion.isotropic) {
    Index member = -1;
    for_moving_next(problem, fusion, site, [&](int, Index next) { member = next; });
    if (member >= 0) fusion.regions.charge(member, variation_change());
  } else {
    for_moving_next(problem, fusion, site, [&](int axis, Index next) {
      const auto term = [&](Index label) {
        return pair_term(problem, pixel, axis, labelling[pixel], label);
      };
      fusion.regions.charge(next, term(fusion[next]) - term(labelling[next]));
    });
  }
}

LIFTCORE_KERNEL(256)
accept_regions(Problem problem, Fusion fusion) {
  const Index pixel = own_pixel(problem);
  if (pixel < 0 || !fusion.moves(pixel)) return;
  if (fusion.regions.pays(pixel)) fusion.labelling[pixel] = fusion.candidate[pixel];
}

// One round of lipschitz_math.hpp. Counts the pixels that moved, and those that could not.
LIFTCORE_KERNEL(256)
mend_labels(Problem problem, const std::int32_t* labelling, std::int32_t* mended,
            std::int64_t* counts, int isotropic, int by) {
  const Index pixel = thread_index();
  bool moves = false, stuck = false;
  if (pixel < problem.pixels()) {
    moves = must_move<kAxes>(problem, isotropic, labelling, pixel, by);
    stuck = moves && (labelling[pixel] + by < 0 || labelling[pixel] + by == problem.labels);
    mended[pixel] = labelling[pixel] + (moves && !stuck ? by : 0);
  }
  add_warp(counts, moves);
  add_warp(counts + 1, stuck);
}

}  // namespace liftcore
