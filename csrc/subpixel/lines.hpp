// Smooths a field along its rows or columns, under a penalty on its second differences.
//
// Along each line it finds the step x that minimises
//   sum_i  x_i' W_i x_i - 2 b_i' x_i + s_i |(u + x)_{i-1} - 2 (u + x)_i + (u + x)_{i+1}|^2.
// The system has five diagonals of blocks, and is solved by elimination. The SIMD lanes run across
// neighbouring lines. See docs/theory/subpixel.md.
#pragma once

#include <algorithm>

#include "common/pack.hpp"
#include "common/team.hpp"

namespace liftcore {

#define LIFTCORE_EACH(i, count) \
  LIFTCORE_UNROLL               \
  for (int i = 0; i < (count); ++i)

template <class V, int Rows, int Columns>
struct Matrix {
  V at[Rows][Columns];

  LIFTCORE_INLINE explicit Matrix(V diagonal = V(0)) {
    LIFTCORE_EACH(i, Rows) LIFTCORE_EACH(j, Columns) at[i][j] = i == j ? diagonal : V(0);
  }
  LIFTCORE_INLINE Matrix operator*(V factor) const {
    Matrix result;
    LIFTCORE_EACH(i, Rows) LIFTCORE_EACH(j, Columns) result.at[i][j] = at[i][j] * factor;
    return result;
  }
  LIFTCORE_INLINE Matrix operator+(const Matrix& other) const {
    Matrix result;
    LIFTCORE_EACH(i, Rows) LIFTCORE_EACH(j, Columns) result.at[i][j] = at[i][j] + other.at[i][j];
    return result;
  }
  LIFTCORE_INLINE Matrix operator-(const Matrix& other) const {
    Matrix result;
    LIFTCORE_EACH(i, Rows) LIFTCORE_EACH(j, Columns) result.at[i][j] = at[i][j] - other.at[i][j];
    return result;
  }
  template <int Width>
  LIFTCORE_INLINE Matrix<V, Rows, Width> operator*(const Matrix<V, Columns, Width>& other) const {
    Matrix<V, Rows, Width> result;
    LIFTCORE_EACH(i, Rows) LIFTCORE_EACH(j, Width) {
      result.at[i][j] = at[i][0] * other.at[0][j];
      if constexpr (Columns == 2) result.at[i][j] = result.at[i][j] + at[i][1] * other.at[1][j];
    }
    return result;
  }
  LIFTCORE_INLINE Matrix transposed() const {
    Matrix result;
    LIFTCORE_EACH(i, Rows) LIFTCORE_EACH(j, Columns) result.at[i][j] = at[j][i];
    return result;
  }
  // Of a symmetric matrix.
  LIFTCORE_INLINE Matrix inverse() const {
    if constexpr (Rows == 1) {
      return Matrix(V(1) / at[0][0]);
    } else {
      Matrix result;
      result.at[0][0] = at[1][1], result.at[1][1] = at[0][0];
      result.at[0][1] = result.at[1][0] = V(0) - at[0][1];
      return result * (V(1) / (at[0][0] * at[1][1] - at[0][1] * at[0][1]));
    }
  }
};

// Where some neighbouring lines lie in a plane. The last one is repeated to fill the lanes.
struct Bundle {
  Index first, count, across, along, length;

  void gather(const float* __restrict plane, float* __restrict lanes) const {
    plane += first * across;
    if (across == 1 && count == kLanes) {
      for (Index i = 0; i < length; ++i) std::copy_n(plane + i * along, kLanes, lanes + i * kLanes);
      return;
    }
    for (Index lane = 0; lane < kLanes; ++lane) {
      const float* const line = plane + minimum(lane, count - 1) * across;
      LIFTCORE_UNROLL
      for (Index i = 0; i < length; ++i) lanes[i * kLanes + lane] = line[i * along];
    }
  }

  void scatter(const float* __restrict lanes, float* __restrict plane) const {
    plane += first * across;
    if (across == 1 && count == kLanes) {
      for (Index i = 0; i < length; ++i) std::copy_n(lanes + i * kLanes, kLanes, plane + i * along);
      return;
    }
    for (Index lane = 0; lane < count; ++lane) LIFTCORE_UNROLL
    for (Index i = 0; i < length; ++i) plane[lane * across + i * along] = lanes[i * kLanes + lane];
  }
};

// `Count` is the number of the field's components.
template <class Real, int Count>
class LineSolver {
  using V = Pack<Real, kLanes>;
  using Block = Matrix<V, Count, Count>;
  using Vector = Matrix<V, Count, 1>;

 public:
  // The planes of the lines' copies. W has its upper triangle.
  static constexpr int kField = 0, kPull = Count, kStiffness = 2 * Count,
                       kPrecision = kStiffness + 1;
  static constexpr int kPlanes = kPrecision + Count * (Count + 1) / 2;

  // What is left of an equation: x_i = rest - next * x_{i+1} - after_next * x_{i+2}.
  struct Row {
    Block next, after_next;
    Vector rest;
  };

  // Each plane of `lanes` has `length` + 2 positions.
  LineSolver(float* lanes, Index length) : lanes_(lanes), length_(length) {}

  float* at(int plane, Index i = 0) const { return lanes_ + (plane * (length_ + 2) + i) * kLanes; }

  void solve(Row* __restrict rows) const {
    for (const Index end : {Index(0), length_ - 1, length_})
      std::fill_n(at(kStiffness, end), kLanes, 0);
    // What earlier positions have added to the equations i and i + 1, and to the link between them.
    Block own, following, link;
    Vector own_side, following_side;
    for (Index i = 0; i < length_; ++i) {
      const V stiffness = V::load(at(kStiffness, i + 1));
      const Vector here = vector(kField, i), next = vector(kField, i + 1);
      const Vector force = ((next - here) - (vector(kField, i + 2) - next)) * stiffness;
      const Block inverse = (own + precision(i) + Block(stiffness)).inverse();
      const Block coupling = link - Block(V(2) * stiffness), back = coupling.transposed();
      const Row row{inverse * coupling, inverse * stiffness,
                    inverse * (own_side + vector(kPull, i) + force)};
      own = following + Block(V(4) * stiffness) - back * row.next;
      link = Block(V(-2) * stiffness) - back * row.after_next;
      following = Block(stiffness) - row.after_next * stiffness;
      own_side = following_side - force * V(2) - back * row.rest;
      following_side = force - row.rest * stiffness;
      rows[i] = row;
    }
    Vector next, after_next;
    for (Index i = length_ - 1; i >= 0; --i) {
      const Vector step = rows[i].rest - rows[i].after_next * after_next - rows[i].next * next;
      after_next = next, next = step;
      LIFTCORE_EACH(c, Count)(V::load(at(kField + c, i)) + step.at[c][0]).store(at(kField + c, i));
    }
  }

 private:
  LIFTCORE_INLINE Vector vector(int plane, Index i) const {
    Vector result;
    LIFTCORE_EACH(c, Count) result.at[c][0] = V::load(at(plane + c, i));
    return result;
  }

  LIFTCORE_INLINE Block precision(Index i) const {
    Block result;
    LIFTCORE_EACH(a, Count)
    LIFTCORE_EACH(b, Count) result.at[a][b] = V::load(at(kPrecision + a + b, i));
    return result;
  }

  float* const lanes_;
  const Index length_;
};

// Takes the step along the columns (axis 0) or the rows (axis 1). All arrays are planes of [y][x]:
// `precision` has W, `pull` has b or is null, and `stiffness` has s. In single precision, s must be
// within 1e5 times W.
template <class Real, int Count>
bool smooth_lines(Team& team, Index height, Index width, int axis, const float* precision,
                  const float* pull, const float* stiffness, float* field) {
  using Solver = LineSolver<Real, Count>;
  constexpr Index kBundlesPerJob = 4;  // so that two threads seldom write to one cache line
  const Index pixels = height * width, lines = axis ? height : width,
              length = axis ? width : height;
  Scratch<float> lanes(team, Solver::kPlanes * (length + 2) * kLanes);
  Scratch<typename Solver::Row> rows(team, length);
  return team.run(divide_up(lines, kBundlesPerJob * kLanes), [&](Index job, int worker) {
    const Solver solver(lanes.of(worker), length);
    const Index end = minimum((job + 1) * kBundlesPerJob * kLanes, lines);
    for (Index first = job * kBundlesPerJob * kLanes; first < end; first += kLanes) {
      const Bundle bundle{first, minimum<Index>(kLanes, end - first), axis ? width : 1,
                          axis ? 1 : width, length};
      const auto gather = [&](const float* planes, int place, int count) {
        for (int c = 0; planes && c < count; ++c)
          bundle.gather(planes + c * pixels, solver.at(place + c));
      };
      gather(field, Solver::kField, Count), gather(pull, Solver::kPull, Count);
      gather(stiffness, Solver::kStiffness, 1);
      gather(precision, Solver::kPrecision, Solver::kPlanes - Solver::kPrecision);
      solver.solve(rows.of(worker));
      for (int c = 0; c < Count; ++c)
        bundle.scatter(solver.at(Solver::kField + c), field + c * pixels);
    }
  });
}

#undef LIFTCORE_EACH

}  // namespace liftcore
