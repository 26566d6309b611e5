// The best labelling so far, on the host and in the user's units.
#define LIFTCORE_BUILT_ONCE  // SIMD would not speed this up

#include <algorithm>
#include <deque>
#include <numeric>
#include <utility>
#include <vector>

#include "common/team.hpp"
#include "vector_lifting/problem.hpp"

namespace liftcore {
namespace {

constexpr double kLipschitzSlack = 1e-9;

class Energies {
 public:
  Energies(const VectorEnergy& energy, const std::int32_t* labels)
      : energy_(energy),
        problem_(energy.problem),
        labels_(labels),
        memory_(6 * problem_.channels + 24) {}

  // Bit `axis` is set if there is an edge to the next pixel.
  int edges(Index pixel) const {
    if (!problem_.inside(pixel)) return 0;
    int bits = 0;
    for (Index axis = 0, rest = pixel; axis < problem_.axes; rest /= problem_.shape[axis++])
      if (rest % problem_.shape[axis] + 1 < problem_.shape[axis])
        bits |= problem_.inside(pixel + problem_.stride[axis]) << axis;
    return bits;
  }

  double cost(Index pixel) const {
    const std::int32_t* tuple = labels_ + pixel * problem_.channels;
    if (problem_.table_type == kMatches)
      return match_cost(problem_.matches, pixel, tuple[0], tuple[1]) - problem_.least[pixel];
    double sum = 0;
    Index cell = 0;
    for (int i = 0; i < problem_.channels; ++i) {
      cell = cell * problem_.labels(i) * problem_.joint + tuple[i];
      if (!problem_.joint)
        sum +=
            stored(pixel, problem_.first[i] + cell) - problem_.least[pixel * problem_.channels + i];
    }
    return problem_.joint ? stored(pixel, cell) - problem_.least[pixel] : sum;
  }

  double slope(Index pixel, int channel, int axis) const {
    const double* values = energy_.values + problem_.first[channel];
    const std::int32_t* own = labels_ + pixel * problem_.channels + channel;
    return (values[own[problem_.stride[axis] * problem_.channels]] - values[*own]) *
           energy_.inverse_spacing[axis];
  }

  // Calls visit(term, its value).
  template <class Visitor>
  void for_each_value(Index pixel, int edges, Visitor visit) {
    const int directions = problem_.directions();
    double *sizes = memory_.data(), *signs = sizes + 3 * problem_.channels, largest = 0;
    for (int i = 0; i < problem_.channels; ++i) {
      double slopes[3] = {};
      for (int axis = 0; axis < problem_.axes; ++axis)
        if (edges >> axis & 1)
          largest = maximum(largest, absolute(slopes[axis] = slope(pixel, i, axis)));
      for (int g = 0; g < directions; ++g) sizes[i * directions + g] = slopes[g];
      if (problem_.level_sets) sizes[i] = perimeters(slopes);
    }
    if (largest == 0) return;
    // The rotations expect numbers near 1.
    const double scale = problem_.coupling == kSpectral ? largest : 1;
    for (int e = 0; problem_.coupling == kSpectral && e < problem_.channels * directions; ++e)
      signs[e] = sizes[e] /= scale;
    for_each_term(problem_, [&](const Term& term) {
      const double r = scale * norms_of(term, sizes, signs, signs + 3 * problem_.channels).primal;
      visit(
          term,
          value(r, energy_.weight[term.direction][pixel * energy_.weight_stride[term.direction]]));
    });
  }

  double term(Index pixel, int edges) {
    double sum = 0;
    for_each_value(pixel, edges, [&](const Term&, double value) { sum += value; });
    return sum;
  }

  double local(Index pixel) {
    return problem_.inside(pixel) ? cost(pixel) + term(pixel, edges(pixel)) : 0;
  }

 private:
  double stored(Index pixel, Index cell) const {
    const auto at = [&](auto type) -> double {
      return static_cast<const decltype(type)*>(problem_.cost)[pixel * problem_.cells + cell];
    };
    if (problem_.table_type == kBytes) return at(std::uint8_t());
    if (problem_.table_type == kWords) return at(std::uint16_t());
    return problem_.table_type == kFloats ? at(float()) : at(double());
  }

  // Between two heights that its neighbours have, a level set's border is crossed by the same axes.
  double perimeters(const double (&slopes)[3]) const {
    double rises[3] = {}, sum = 0;
    for (int axis = 0; axis < problem_.axes; ++axis)
      rises[axis] = slopes[axis] / energy_.inverse_spacing[axis];
    for (int axis = 0; axis < problem_.axes; ++axis) {
      if (rises[axis] == 0) continue;
      double nearer = 0, squared = 0;
      for (int other = 0; other < problem_.axes; ++other) {
        const double height = rises[axis] > 0 ? rises[other] : -rises[other],
                     own = absolute(rises[axis]);
        if (height > own || (height == own && other >= axis))
          squared += energy_.inverse_spacing[other] * energy_.inverse_spacing[other];
        else
          nearer = maximum(nearer, height);
      }
      sum += (absolute(rises[axis]) - nearer) * root(squared);
    }
    return sum;
  }

  double value(double r, double weight) const {
    const double epsilon = energy_.epsilon;
    r = minimum(r, energy_.limit);
    if (problem_.penalty == kTotalVariation) return weight * r;
    if (problem_.penalty == kQuadratic) return weight * r * r / 2;
    if (problem_.penalty == kLipschitz) return r > weight * (1 + kLipschitzSlack) ? kInfinite : 0;
    return weight * (r < epsilon ? r * r / (2 * epsilon) : r - epsilon / 2);
  }

  const VectorEnergy& energy_;
  const VectorProblem& problem_;
  const std::int32_t* labels_;
  std::vector<double> memory_;
};

// Calls visit(energies, pixel). Bands that run at the same time never touch.
template <class Visitor>
bool for_each_pixel(const VectorEnergy& energy, const std::int32_t* labels, const Control& control,
                    Visitor visit) {
  const VectorProblem& problem = energy.problem;
  const Index band = maximum<Index>(4 * problem.stride[problem.axes - 1], 8192);
  const Index bands = divide_up(problem.pixels, band);
  Team team(control, bands / 2);
  const auto run = [&](Index parity) {
    return team.run((bands + 1 - parity) / 2, [&](Index job, int) {
      Energies energies(energy, labels);
      const Index first = (2 * job + parity) * band;
      for (Index pixel = first; pixel < minimum(first + band, problem.pixels); ++pixel)
        visit(energies, pixel);
    });
  };
  return run(0) && run(1);
}

}  // namespace

// Writes each pixel's cost above its least, plus its term.
LIFTCORE_CPU_KERNEL
local_energies(const VectorEnergy& energy, const std::int32_t* labels, double* local,
               const Control& control) {
  return for_each_pixel(energy, labels, control, [&](Energies& energies, Index pixel) {
    local[pixel] = energies.local(pixel);
  });
}

// Takes over each connected region of changes that lowers the energy, and marks it as `fresh`.
LIFTCORE_CPU_KERNEL
fuse_labels(const VectorEnergy& energy, std::int32_t* labels, double* local,
            const std::int32_t* candidate, std::uint8_t* fresh, const Control& control) {
  const VectorProblem& problem = energy.problem;
  const Index pixels = problem.pixels, channels = problem.channels;
  std::vector<std::uint8_t> changed(pixels), members(pixels);
  for (Index e = 0; e < pixels * channels; ++e) changed[e / channels] |= labels[e] != candidate[e];
  // Bit 3 of `members` stands for the pixel itself, and the others for its next neighbours.
  std::vector<double> offered(pixels), gain(pixels);
  const auto look = [&](Energies& energies, Index pixel) {
    if (!problem.inside(pixel)) return;
    const int edges = energies.edges(pixel);
    members[pixel] = changed[pixel] << 3;
    for (int axis = 0; axis < problem.axes; ++axis)
      if (edges >> axis & 1) members[pixel] |= changed[pixel + problem.stride[axis]] << axis;
    if (members[pixel]) offered[pixel] = energies.cost(pixel) + energies.term(pixel, edges);
  };
  if (!for_each_pixel(energy, candidate, control, look)) return false;

  std::vector<Index> parent(pixels);
  std::iota(parent.begin(), parent.end(), 0);
  const auto find = [&](Index pixel) {
    while (parent[pixel] != pixel) pixel = parent[pixel] = parent[parent[pixel]];
    return pixel;
  };
  const auto region_of = [&](Index pixel) {
    Index region = -1;
    for (int bit = 0; bit < 4; ++bit) {
      if (!(members[pixel] >> bit & 1)) continue;
      const Index other = find(pixel + (bit < 3 ? problem.stride[bit] : 0));
      parent[other] = region = region < 0 ? other : region;
    }
    return region;
  };
  for (Index pixel = 0; pixel < pixels; ++pixel)
    if (members[pixel]) region_of(pixel);
  for (Index pixel = 0; pixel < pixels; ++pixel)
    if (members[pixel]) gain[region_of(pixel)] += local[pixel] - offered[pixel];
  for (Index pixel = 0; pixel < pixels; ++pixel) {
    if (!members[pixel] || !(gain[region_of(pixel)] > 0)) continue;
    std::copy_n(candidate + pixel * channels, channels, labels + pixel * channels);
    local[pixel] = offered[pixel], fresh[pixel] = 1;
  }
  return true;
}

// Lets each fresh pixel and its neighbours move, alone, to a better tuple nearby.
LIFTCORE_CPU_KERNEL
polish_labels(const VectorEnergy& energy, std::int32_t* labels, double* local, std::uint8_t* fresh,
              const Control& control) {
  const VectorProblem& problem = energy.problem;
  const int channels = problem.channels;
  return for_each_pixel(energy, labels, control, [&](Energies& energies, Index pixel) {
    if (!fresh[pixel] || !problem.inside(pixel)) return;
    fresh[pixel] = 0;
    // The terms that this pixel is part of, and its neighbours.
    Index terms[4] = {pixel}, around[6];
    int edges[4] = {energies.edges(pixel)}, count = 1, neighbours = 0;
    for (int axis = 0; axis < problem.axes; ++axis) {
      const Index before = pixel - problem.stride[axis];
      if (edges[0] >> axis & 1) around[neighbours++] = pixel + problem.stride[axis];
      if (before >= 0 && (edges[count] = energies.edges(before)) >> axis & 1)
        terms[count++] = around[neighbours++] = before;
    }
    const auto total = [&](double enough) {
      double sum = energies.cost(pixel);
      for (int t = 0; t < count && sum < enough; ++t) sum += energies.term(terms[t], edges[t]);
      return sum;
    };
    std::int32_t* own = labels + pixel * channels;
    const double before = total(kInfinite);
    double best = before * (1 - 1e-12);
    thread_local std::vector<std::int32_t> kept;
    kept.assign(own, own + channels);
    const auto judge = [&] {
      if (const double sum = total(best); sum < best) best = sum, kept.assign(own, own + channels);
      std::copy(kept.begin(), kept.end(), own);
    };
    for (int n = 0; n < neighbours; ++n) {
      const std::int32_t* other = labels + around[n] * channels;
      if (!std::equal(own, own + channels, other)) std::copy_n(other, channels, own), judge();
    }
    for (int move = 0; move < 2 * channels; ++move) {
      const int label = own[move / 2] + (move % 2 ? 1 : -1);
      if (label >= 0 && label < problem.labels(move / 2)) own[move / 2] = label, judge();
    }
    if (best == before * (1 - 1e-12)) return;
    for (int t = 0; t < count; ++t) local[terms[t]] = energies.local(terms[t]);
    for (int n = 0; n < neighbours; ++n) fresh[around[n]] = 1;
    fresh[pixel] = 1;
  });
}

// Moves labels one way only (`way` is 1 or -1), until the Lipschitz bound holds or none can move.
LIFTCORE_CPU_KERNEL
mend_labels(const VectorEnergy& energy, std::int32_t* labels, int way, const Control& control) {
  const VectorProblem& problem = energy.problem;
  Energies energies(energy, labels);
  Team team(control, 1);
  std::deque<Index> waiting(problem.pixels);
  std::iota(waiting.begin(), waiting.end(), 0);
  std::vector<std::uint8_t> queued(problem.pixels, 1);
  const auto enqueue = [&](Index pixel) {
    if (pixel >= 0 && !std::exchange(queued[pixel], 1)) waiting.push_back(pixel);
  };
  for (Index turn = 0; !waiting.empty(); ++turn) {
    if (turn % 4096 == 0 && team.stopping(0)) return false;
    const Index pixel = waiting.front();
    waiting.pop_front(), queued[pixel] = 0;
    const int edges = energies.edges(pixel);
    // The steepest difference of a broken term gives way, at the end that can move `way`.
    double steepest = 0;
    Index mover = -1;
    int channel = 0;
    energies.for_each_value(pixel, edges, [&](const Term& term, double value) {
      for (int group = 0; value > 0 && group < term.groups(); ++group) {
        term.for_each_entry(group, [&](int e) {
          const int i = e / term.stride, axis = e % term.stride;
          const double slope = edges >> axis & 1 ? energies.slope(pixel, i, axis) : 0;
          if (absolute(slope) <= steepest) return;
          steepest = absolute(slope), channel = i;
          mover = slope * way > 0 ? pixel : pixel + problem.stride[axis];
        });
      }
    });
    if (mover < 0) continue;
    std::int32_t& label = labels[mover * problem.channels + channel];
    do label += way;
    while (label + way >= 0 && label + way < problem.labels(channel) &&
           energies.cost(mover) == kInfinite);
    enqueue(mover);
    for (int axis = 0; axis < problem.axes; ++axis) enqueue(mover - problem.stride[axis]);
  }
  return true;
}

}  // namespace liftcore
