// The energy of a labelling with several channels in the user's units, and moves at one pixel.
#pragma once

#include "labelling/energy_math.hpp"
#include "vector_lifting/problem.hpp"

namespace liftcore {

class Energies {
 public:
  // Of `memory`, in doubles.
  static LIFTCORE_INLINE int scratch_size(int channels) { return 7 * channels + 24; }

  LIFTCORE_INLINE Energies(const VectorEnergy& energy, const std::int32_t* labels, double* memory)
      : energy_(energy), problem_(energy.problem), labels_(labels), memory_(memory) {}

  // Bit `axis` is set if there is an edge to the next pixel.
  LIFTCORE_INLINE int edges(Index pixel) const {
    if (!problem_.inside(pixel)) return 0;
    int bits = 0;
    for (Index axis = 0, rest = pixel; axis < problem_.axes; rest /= problem_.shape[axis++])
      if (rest % problem_.shape[axis] + 1 < problem_.shape[axis])
        bits |= problem_.inside(pixel + problem_.stride[axis]) << axis;
    return bits;
  }

  LIFTCORE_INLINE double cost(Index pixel) const {
    const std::int32_t* tuple = labels_ + pixel * problem_.channels;
    if (problem_.table_type == kMatches)
      return match_cost(problem_.matches, pixel, tuple[0], tuple[1]) - problem_.least[pixel];
    double sum = 0;
    Index cell = 0;
    LIFTCORE_FOR (int i = 0; i < problem_.channels; ++i) {
      cell = cell * problem_.labels(i) * problem_.joint + tuple[i];
      if (!problem_.joint)
        sum +=
            stored(pixel, problem_.first[i] + cell) - problem_.least[pixel * problem_.channels + i];
    }
    return problem_.joint ? stored(pixel, cell) - problem_.least[pixel] : sum;
  }

  LIFTCORE_INLINE double slope(Index pixel, int channel, int axis) const {
    const double* values = energy_.values + problem_.first[channel];
    const std::int32_t* own = labels_ + pixel * problem_.channels + channel;
    return (values[own[problem_.stride[axis] * problem_.channels]] - values[*own]) *
           energy_.inverse_spacing[axis];
  }

  // Calls visit(term, its value).
  template <class Visitor>
  LIFTCORE_INLINE void for_each_value(Index pixel, int edges, Visitor visit) {
    const int directions = problem_.directions();
    double *sizes = memory_, *signs = sizes + 3 * problem_.channels, largest = 0;
    LIFTCORE_FOR (int i = 0; i < problem_.channels; ++i) {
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

  LIFTCORE_INLINE_ON_GPU double term(Index pixel, int edges) {
    double sum = 0;
    for_each_value(pixel, edges, [&](const Term&, double value) { sum += value; });
    return sum;
  }

  LIFTCORE_INLINE double local(Index pixel) {
    return problem_.inside(pixel) ? cost(pixel) + term(pixel, edges(pixel)) : 0;
  }

  // Which of a term's pixels have `changed`: bit 3 for the pixel itself, and the others for its
  // next neighbours.
  template <class Changed>
  LIFTCORE_INLINE int members(Index pixel, int edges, Changed changed) const {
    int bits = changed(pixel) << 3;
    for (int axis = 0; axis < problem_.axes; ++axis)
      if (edges >> axis & 1) bits |= changed(pixel + problem_.stride[axis]) << axis;
    return bits;
  }

  // Lets a fresh pixel move, alone, to a better tuple nearby. `labels` are this object's own.
  template <class Flag>
  LIFTCORE_INLINE void polish(Index pixel, std::int32_t* labels, double* energies, Flag* fresh) {
    if (!fresh[pixel] || !problem_.inside(pixel)) return;
    fresh[pixel] = 0;
    const int channels = problem_.channels;
    // The terms that this pixel is part of, and its neighbours.
    Index terms[4] = {pixel}, around[6];
    int edges[4] = {this->edges(pixel)}, count = 1, neighbours = 0;
    for (int axis = 0; axis < problem_.axes; ++axis) {
      const Index before = pixel - problem_.stride[axis];
      if (edges[0] >> axis & 1) around[neighbours++] = pixel + problem_.stride[axis];
      if (before >= 0 && (edges[count] = this->edges(before)) >> axis & 1)
        terms[count++] = around[neighbours++] = before;
    }
    const auto total = [&](double enough) {
      double sum = cost(pixel);
      LIFTCORE_FOR (int t = 0; t < count && sum < enough; ++t) sum += term(terms[t], edges[t]);
      return sum;
    };
    std::int32_t* own = labels + pixel * channels;
    const double before = total(kInfinite);
    double best = before * (1 - 1e-12);
    auto* const kept = reinterpret_cast<std::int32_t*>(memory_ + 6 * channels + 24);
    const auto copy = [&](const std::int32_t* from, std::int32_t* to) {
      bool changed = false;
      LIFTCORE_FOR (int i = 0; i < channels; ++i) changed |= to[i] != from[i], to[i] = from[i];
      return changed;
    };
    copy(own, kept);
    // A neighbour's tuple, or one label further in one channel.
    const auto propose = [&](int move) {
      if (move < neighbours) return copy(labels + around[move] * channels, own);
      const int channel = (move - neighbours) / 2,
                label = own[channel] + ((move - neighbours) % 2 ? 1 : -1);
      if (label < 0 || label >= problem_.labels(channel)) return false;
      own[channel] = label;
      return true;
    };
    LIFTCORE_FOR (int move = 0; move < neighbours + 2 * channels; ++move) {
      if (!propose(move)) continue;
      if (const double sum = total(best); sum < best) best = sum, copy(own, kept);
      copy(kept, own);
    }
    if (best == before * (1 - 1e-12)) return;
    LIFTCORE_FOR (int t = 0; t < count; ++t) energies[terms[t]] = this->local(terms[t]);
    for (int n = 0; n < neighbours; ++n) fresh[around[n]] = 1;
    fresh[pixel] = 1;
  }

  // The steepest difference of a broken Lipschitz term gives way, at the end that can move `way`.
  // Returns that end's place among the labels, or -1.
  LIFTCORE_INLINE Index mover(Index pixel, int way) {
    const int edges = this->edges(pixel);
    double steepest = 0;
    Index mover = -1;
    for_each_value(pixel, edges, [&](const Term& term, double value) {
      for (int group = 0; value > 0 && group < term.groups(); ++group) {
        term.for_each_entry(group, [&](int e) {
          const int i = e / term.stride, axis = e % term.stride;
          const double slope = edges >> axis & 1 ? this->slope(pixel, i, axis) : 0;
          if (absolute(slope) <= steepest) return;
          steepest = absolute(slope);
          mover = (slope * way > 0 ? pixel : pixel + problem_.stride[axis]) * problem_.channels + i;
        });
      }
    });
    return mover;
  }

  // Steps to the next label that is allowed. `labels` are this object's own.
  LIFTCORE_INLINE void move(Index mover, int way, std::int32_t* labels) const {
    std::int32_t& label = labels[mover];
    do label += way;
    while (label + way >= 0 && label + way < problem_.labels(mover % problem_.channels) &&
           cost(mover / problem_.channels) == kInfinite);
  }

 private:
  LIFTCORE_INLINE double stored(Index pixel, Index cell) const {
    const auto at = [&](auto type) -> double {
      return static_cast<const decltype(type)*>(problem_.cost)[pixel * problem_.cells + cell];
    };
    if (problem_.table_type == kBytes) return at(std::uint8_t());
    if (problem_.table_type == kWords) return at(std::uint16_t());
    return problem_.table_type == kFloats ? at(float()) : at(double());
  }

  // Of the level sets above a pixel and below it.
  LIFTCORE_INLINE double perimeters(const double (&slopes)[3]) const {
    double rise[3] = {}, fall[3] = {};
    for (int axis = 0; axis < problem_.axes; ++axis)
      fall[axis] = -(rise[axis] = slopes[axis] / energy_.inverse_spacing[axis]);
    return level_set_perimeter(rise, energy_.inverse_spacing) +
           level_set_perimeter(fall, energy_.inverse_spacing);
  }

  LIFTCORE_INLINE double value(double r, double weight) const {
    return penalty_of(problem_.penalty, energy_.epsilon, weight, minimum(r, energy_.limit));
  }

  const VectorEnergy& energy_;
  const VectorProblem& problem_;
  const std::int32_t* labels_;
  double* memory_;
};

}  // namespace liftcore
