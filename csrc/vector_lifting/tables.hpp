// A pixel's costs in working units, and minima over their tuples of labels.
#pragma once

#include "vector_lifting/lines.hpp"

namespace liftcore {

// Each result is within a few roundings of the cost's excess, however large `least` is.
template <class T, class Stored>
LIFTCORE_INLINE void convert_costs(const VectorProblem& problem, const Stored* from, int count,
                                   int readable, double least, float* out) {
  using L = Lanes<T>;
  using V = typename L::V;
  const V floor{T(least)}, scale{T(problem.inverse_unit)}, ceiling{T(problem.ceiling)};
  const int whole = minimum(count, readable - L::kWidth + 1);
  int cell = 0;
  LIFTCORE_UNROLL_TWICE
  for (; cell < whole; cell += L::kWidth)
    L::store(out + cell, minimum((L::load(from + cell) - floor) * scale, ceiling));
  if (cell < count)
    L::store(out + cell,
             clamp((L::load(from + cell, count - cell) - floor) * scale, V(0), ceiling));
}

// Returns some whole rows of a cost in 8 bits. Matches are computed into the scratch memory.
LIFTCORE_OUTLINED const std::uint8_t* byte_costs(const VectorProblem& problem,
                                                 const VectorScratch& scratch, Index pixel,
                                                 int begin, int count) {
  if (problem.table_type == kBytes)
    return static_cast<const std::uint8_t*>(problem.cost) + pixel * problem.cells + begin;
  const Matches matches = problem.matches;
  const int width = problem.labels(1);
#ifdef LIFTCORE_GPU
  Floats::each(count, [&](int cell) {
    scratch.bytes[cell] = match_cost(matches, pixel, (begin + cell) / width, cell % width);
  });
#else
  const Index y = pixel / matches.width, x = pixel % matches.width;
  LIFTCORE_FOR (int cell = 0, row = begin / width; cell < count; cell += width, ++row)
    write_match_row<kRegisterBytes>(matches, y, x, row, scratch.bytes + cell);
#endif
  Floats::sync();
  return scratch.bytes;
}

// Writes whole rows, or one channel, to the scratch table.
LIFTCORE_OUTLINED void fetch_costs(const VectorProblem& problem, const VectorScratch& scratch,
                                   Index pixel, int begin, int count, double least) {
  const int readable =
      problem.joint && problem.table_type != kMatches ? problem.cells - begin : count;
  const auto convert = [&](auto real, auto stored) LIFTCORE_LAMBDA {
    const auto* costs = static_cast<const decltype(stored)*>(problem.cost);
    convert_costs<decltype(real)>(problem, costs + pixel * problem.cells + begin, count, readable,
                                  least, scratch.table);
  };
  Floats::sync();
  if (problem.table_type == kFloats) {
    convert(float(), float());
  } else if (problem.table_type == kDoubles) {
    convert(double(), double());
  } else if (problem.table_type == kWords) {
    convert(float(), std::uint16_t());
  } else {
    const std::uint8_t* costs = byte_costs(problem, scratch, pixel, begin, count);
    convert_costs<float>(problem, costs, count, readable, least, scratch.table);
  }
  Floats::sync();
}

// Lines are padded ones, with kFar in their padding.
class Table {
  using V = Floats::V;

 public:
  LIFTCORE_INLINE Table(const VectorProblem& problem, const VectorScratch& scratch, Index pixel)
      : problem_(problem),
        scratch_(scratch),
        pixel_(pixel),
        last_(problem.channels - 1),
        width_(problem.labels(last_)) {}

  // Of a cost that is not joint.
  LIFTCORE_INLINE const float* channel(int i) const {
    fetch_costs(problem_, scratch_, pixel_, problem_.first[i], problem_.labels(i),
                problem_.least[pixel_ * problem_.channels + i]);
    return scratch_.table;
  }

  // Returns the least cost plus `line` over all tuples, and writes that tuple. `line` is not
  // negative. `*its_cost` becomes the tuple's joint cost.
  LIFTCORE_OUTLINED float cheapest(const float* line, int* tuple, float* its_cost) const {
    if (!problem_.joint) {
      float sum = 0;
      LIFTCORE_FOR (int i = 0; i <= last_; ++i) {
        const Best best = best_of(channel(i), line + problem_.padded_first[i], problem_.labels(i));
        sum += best.value;
        if (Floats::leader()) tuple[i] = best.label;
      }
      Floats::sync();
      return sum;
    }
    Floats::sync();
    const float* offsets = row_sums(line);
    // A row whose offset alone is too high is never read, so the most promising one goes first.
    const int promising = best_of(nullptr, offsets, problem_.rows).label;
    Best best{3 * kFar, 0};
    int best_row = 0;
    LIFTCORE_FOR (int turn = -1; turn < problem_.rows; ++turn) {
      const int row = turn < 0 ? promising : turn;
      if (turn == promising || offsets[row] >= best.value) continue;
      fetch_costs(problem_, scratch_, pixel_, row * width_, width_, problem_.least[pixel_]);
      const float* columns = line + problem_.padded_first[last_];
      if (!Floats::any_less(row_lanes(scratch_.table, columns) + V(offsets[row]), V(best.value)))
        continue;
      best = best_of(scratch_.table, columns, width_);
      best.value += offsets[best_row = row];
      *its_cost = scratch_.table[best.label];
    }
    Floats::each(last_ + 1, [&](int i) LIFTCORE_LAMBDA {
      tuple[i] = i == last_ ? best.label
                            : problem_.row_labels[best_row * last_ + i] - problem_.padded_first[i];
    });
    Floats::sync();
    return best.value;
  }

  // Writes a line `split` that is as high as can be, while no tuple's sum of it is above its cost
  // plus its sum of `line`. The last channel takes its share of its minima, then the others take
  // what they can, and then it takes the rest. One that took all at once would leave the others
  // nothing.
  LIFTCORE_OUTLINED void split(const float* line, float* split) const {
    if (!problem_.joint) {
      LIFTCORE_FOR (int i = 0; i <= last_; ++i) {
        const float* cost = channel(i);
        const int at = problem_.padded_first[i];
        for_each_block<float>(problem_.labels(i), [&](int l, int) LIFTCORE_LAMBDA {
          Floats::store(split + at + l, Floats::load(cost + l) + Floats::load(line + at + l));
        });
      }
      return;
    }
    // Bytes are read where they are, if the lanes past the last row still find memory there.
    const bool followed = (problem_.pixels - 1 - pixel_) * problem_.cells >= Floats::kWidth;
    if (problem_.table_type == kMatches || (problem_.table_type == kBytes && followed)) {
      const float scale = minimum(problem_.inverse_unit, problem_.ceiling);
      Floats::sync();
      return split_joint(byte_costs(problem_, scratch_, pixel_, 0, problem_.cells), scale,
                         255 * scale, line, split);
    }
    fetch_costs(problem_, scratch_, pixel_, 0, problem_.cells, problem_.least[pixel_]);
    split_joint(scratch_.table, 1, problem_.ceiling, line, split);
  }

 private:
  struct Best {
    float value;
    int label;
  };

  struct Span {
    int begin, end;
  };

  // The first of the least sums. `a` may be null.
  static LIFTCORE_INLINE Best best_of(const float* a, const float* b, int count) {
    V lowest(3 * kFar), where(0);
    for_each_block<float>(count, [&](int l, int left) LIFTCORE_LAMBDA {
      const V sum = (a ? Floats::load(a + l) : V(0)) + Floats::load(b + l);
      const V value = padded_with(3 * kFar, left, sum);
      where = if_less(value, lowest, Floats::index() + V(l), where);
      lowest = minimum(lowest, value);
    });
    const float least = least_lane<float>(lowest);
    return {least, int(least_lane<float>(if_less(V(least), lowest, V(kFar), where)))};
  }

  LIFTCORE_INLINE float sum_at(const float* line, int row) const {
    float sum = 0;
    LIFTCORE_FOR (int i = 0; i < last_; ++i) sum += line[problem_.row_labels[row * last_ + i]];
    return sum;
  }

  LIFTCORE_INLINE const float* row_sums(const float* line) const {
    if (last_ == 1) return line;
    Floats::each(problem_.rows,
                 [&](int row) LIFTCORE_LAMBDA { scratch_.offsets[row] = sum_at(line, row); });
    Floats::sync();
    return scratch_.offsets;
  }

  // The padding of `columns` hides what follows the row.
  LIFTCORE_INLINE V row_lanes(const float* row, const float* columns) const {
    V lowest = Floats::load(row) + Floats::load(columns);
    LIFTCORE_FOR (int l = Floats::kWidth; l < width_; l += Floats::kWidth)
      lowest = minimum(lowest, Floats::load(row + l) + Floats::load(columns + l));
    return lowest;
  }

  // Costs times `scale` differ by at most `range`, so what lies that far above the best is skipped.
  template <class Stored>
  LIFTCORE_INLINE void split_joint(const Stored* costs, float scale, float range, const float* line,
                                   float* split) const {
    const float *offsets = row_sums(line), *columns = line + problem_.padded_first[last_];
    float *own = split + problem_.padded_first[last_], *rest = scratch_.work;
    float* row_least = scratch_.row_least;
    const int rows = problem_.rows, width = width_;
    const auto column_minima = [&](const float* added, Span span) LIFTCORE_LAMBDA {
      for_each_block<float>(width, [&](int l, int) LIFTCORE_LAMBDA {
        const Stored* cell = costs + Index(span.begin) * width + l;
        const float* offset = added + span.begin;
        const auto next = [&]() LIFTCORE_LAMBDA {
          const V value = Floats::load(cell) * V(scale) + V(*offset++);
          cell += width;
          return value;
        };
        V lowest = (span.end - span.begin) % 2 ? next() : V(kFar), other(kFar);
        LIFTCORE_UNROLL_TWICE
        while (offset != added + span.end)
          lowest = minimum(lowest, next()), other = minimum(other, next());
        lowest = minimum(lowest, other);
        Floats::store(own + l, lowest + Floats::load(columns + l));
      });
    };
    column_minima(offsets, near_best(offsets, rows, range));
    for_each_block<float>(width, [&](int l, int left) LIFTCORE_LAMBDA {
      const V taken = Floats::load(own + l) * V(1.0f / (last_ + 1));
      Floats::store(rest + l, padded_with(kFar, left, Floats::load(columns + l) - taken));
    });

    Span near = near_best(rest, width, range);
    near.begin -= near.begin % Floats::kWidth;
    for_each_block<float>(rows, [&](int first, int left) LIFTCORE_LAMBDA {
      const V least = Floats::fold(left, [&](int lane) LIFTCORE_LAMBDA {
        const Stored* row = costs + Index(first + lane) * width;
        V lowest = Floats::load(row + near.begin) * V(scale) + Floats::load(rest + near.begin);
        LIFTCORE_FOR (int l = near.begin + Floats::kWidth; l < near.end; l += Floats::kWidth)
          lowest = minimum(lowest, Floats::load(row + l) * V(scale) + Floats::load(rest + l));
        return lowest;
      });
      Floats::store(last_ == 1 ? split + first : row_least + first,
                    least + Floats::load(offsets + first));
      if (last_ == 1) Floats::store(row_least + first, V(0) - least);
    });
    Floats::sync();
    if (last_ > 1) {
      split_rows(split);
      Floats::each(rows, [&](int row) LIFTCORE_LAMBDA {
        row_least[row] = offsets[row] - sum_at(split, row);
      });
      Floats::sync();
    }
    column_minima(row_least, {0, rows});
  }

  static LIFTCORE_INLINE Span near_best(const float* values, int count, float range) {
    V lowest(kFar), begin(kFar), end(0);
    for_each_block<float>(count, [&](int l, int left) LIFTCORE_LAMBDA {
      lowest = minimum(lowest, padded_with(kFar, left, Floats::load(values + l)));
    });
    const V most(least_lane<float>(lowest) + range);
    for_each_block<float>(count, [&](int l, int left) LIFTCORE_LAMBDA {
      const V value = padded_with(3 * kFar, left, Floats::load(values + l)),
              label = Floats::index() + V(l);
      begin = if_less(most, value, begin, minimum(begin, label));
      end = if_less(most, value, end, label);
    });
    return {int(least_lane<float>(begin)), int(greatest_lane<float>(end)) + 1};
  }

  // Gives each channel but the last, in turn, its share of the minima of what is left in
  // `row_least`.
  LIFTCORE_INLINE void split_rows(float* split) const {
    float* rest = scratch_.row_least;
    LIFTCORE_FOR (int i = 0, run = problem_.rows; i < last_; ++i) {
      const int period = run;
      run /= problem_.labels(i);
      Floats::each(problem_.labels(i), [&](int label) LIFTCORE_LAMBDA {
        float least = kFar;
        LIFTCORE_FOR (int start = label * run; start < problem_.rows; start += period)
          LIFTCORE_FOR (int row = start; row < start + run; ++row)
            least = minimum(least, rest[row]);
        least /= last_ - i;
        LIFTCORE_FOR (int start = label * run; start < problem_.rows; start += period)
          LIFTCORE_FOR (int row = start; row < start + run; ++row) rest[row] -= least;
        split[problem_.padded_first[i] + label] = least;
      });
      Floats::sync();
    }
  }

  const VectorProblem& problem_;
  const VectorScratch& scratch_;
  const Index pixel_;
  const int last_, width_;
};

}  // namespace liftcore
