// A labelling problem with several channels, in working units, and the buffers of its methods.
//
// A pixel's "line" holds one number for each label of each channel. A joint cost is a table whose
// rows are the labels of all channels but the last.
#pragma once

#include "common/coupling.hpp"
#include "labelling/problem.hpp"
#include "vector_lifting/match_math.hpp"

namespace liftcore {

enum TableType { kBytes, kWords, kFloats, kDoubles, kMatches };

// Axes are in memory order: x = 0, y = 1, z = 2.
struct VectorProblem {
  int axes, channels;
  int joint;
  int isotropic;
  int level_sets;  // whether a channel's variation is the perimeter of its level sets
  TableType table_type;
  Penalty penalty;
  Coupling coupling;
  Index shape[3], stride[3], pixels;
  int line, padded_line, widest;  // `widest` is the longest channel, padded
  int rows, cells;                // of a pixel's costs
  const int* first;               // [channels + 1] where each channel starts in a line
  const int* padded_first;        // likewise, with each padded to 32
  const int* row_labels;          // [row][channels - 1] places in a padded line
  // Padded lines, with a margin of 32 on each side. The widest step between labels is 1.
  const double *exact_positions, *exact_steps;
  const float *positions, *steps;
  const void* cost;  // [pixel][cell]
  Matches matches;
  const double* least;       // [pixel], or [pixel][channel] unless `joint`
  const std::uint8_t* mask;  // null if every pixel is inside
  // [axis][pixel]. A term is h(r), for r the norm of the differences times their edges' weight. The
  // conjugate of h is softness * a^2 / 2, or for Lipschitz softness * a; TV and Huber end it at 1.
  const float *edge_weight, *softness;
  double farthest[3];  // for each axis, the distance between labels at which the term is truncated
  double inverse_unit;
  double ceiling;  // costs are cut off here
  OwnRows own;

  LIFTCORE_INLINE bool owns(Index row) const { return own.has(row, shape[1] * shape[2]); }
  LIFTCORE_INLINE int labels(int channel) const { return first[channel + 1] - first[channel]; }
  LIFTCORE_INLINE bool inside(Index pixel) const { return !mask || mask[pixel]; }
  LIFTCORE_INLINE bool capped() const { return penalty == kTotalVariation || penalty == kHuber; }
  LIFTCORE_INLINE bool fixed_radii() const {
    return penalty == kTotalVariation && coupling == kSum;
  }

  // The regulariser is a function of this many variations of each channel.
  LIFTCORE_INLINE int directions() const { return level_sets ? 1 : axes; }

  LIFTCORE_INLINE float weight_ahead(Index pixel, int axis) const {
    return edge_weight[axis * pixels + pixel];
  }
  // A pixel at the far border has no weight, so only the first row needs a test.
  LIFTCORE_INLINE float weight_behind(Index pixel, int axis) const {
    return pixel < stride[axis] ? 0 : weight_ahead(pixel - stride[axis], axis);
  }
};

// The problem in the user's units, for the incumbent. Its labels are [pixel][channel].
struct VectorEnergy {
  VectorProblem problem;  // nothing in working units is read
  const double* values;   // a line
  const double* weight[3];
  Index weight_stride[3];
  double inverse_spacing[3];
  double epsilon, limit;
};

// A tuple of labels that may carry some of a pixel's mass, under a joint cost.
struct Atom {
  float mass, ahead, cost, step;
};

struct VectorSums {
  double bound, relaxed;
  double dual_slack;  // the part of their gap that is due to duals that do not follow the gradient
  double size;        // of the numbers that the bound was added up from
  double overshoot;   // the most by which a dual norm is above 1
  double crowded;     // what the bound loses at pixels that have no room for another atom
};

// Message passing keeps the messages and their predecessors in the first 2 * axes planes. The
// relaxation keeps its duals, columns, extrapolated columns and prices in the first axes + 3.
struct VectorState {
  float* planes;         // [plane][pixel][line]
  std::int32_t* labels;  // [pixel][channel]: a start, or a rounding
  // Each [channel][direction][pixel].
  float *radii, *excess, *centres;
  float* means;  // [channel][pixel]
  int most_atoms;
  int* atom_counts;
  Atom* atoms;       // [pixel][atom]
  int* atom_labels;  // [pixel][atom][channel]
  float* crossings;  // [pixel][channel]: where a column passes the threshold, in labels
  std::uint8_t* boxes;
  VectorSums* sums;  // for each row on the CPU, and for each warp on a GPU
  void* scratch;     // on a GPU, for each warp
  Index period;      // pixels are visited in the order of (x + y + z) mod period
  // Messages are passed on a separable term that is nowhere higher: its conjugate ends at `radius`,
  // and its softness is `softening` times the problem's.
  double radius, softening;
  double radius_damping;    // of the radii, in labels
  double price_step_ratio;  // lengthens the prices' steps, and shortens those that they pull at
};

struct VectorStep {
  double momentum, tilt, step_ratio, relaxation, threshold;
  int backward, decide, signs;
  Index colour;
};

[[maybe_unused]] constexpr float kFar = 1e30f;

// What the lanes of one pixel work in. Every part starts on 128 bytes.
struct VectorScratch {
  double *exact_line, *exact_work, *entries;
  float *belief, *split, *work, *offsets, *row_least, *table, *radii;
  std::uint8_t* bytes;
  Index size = 0;

  // A part of `work` holds a channel, and a margin on each side.
  static LIFTCORE_INLINE int part(const VectorProblem& problem) { return problem.widest + 64; }

  LIFTCORE_INLINE VectorScratch(const VectorProblem& problem, void* memory) {
    const auto take = [&](auto*& array, Index count) LIFTCORE_LAMBDA {
      array = reinterpret_cast<decltype(+array)>(reinterpret_cast<std::uintptr_t>(memory) + size);
      size += (count * sizeof(*array) + 127) / 128 * 128;
    };
    take(exact_line, problem.padded_line), take(exact_work, 4 * part(problem));
    take(entries, 12 * problem.channels + 24);
    take(belief, problem.padded_line), take(split, problem.padded_line),
        take(work, 4 * part(problem));
    take(radii, 32 * (7 * problem.channels + 36));
    take(offsets, problem.rows), take(row_least, problem.rows);
    take(table, problem.cells + 32),
        take(bytes, problem.table_type == kMatches ? problem.cells + 64 : 0);
  }
};

}  // namespace liftcore
