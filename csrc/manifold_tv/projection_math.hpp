// The nearest rotation, frame or positive semidefinite matrix, for one matrix in each lane.
//
// Matrices lie row by row in a lane's own array. A symmetric one is packed: its diagonal, and then
// the entries above it times sqrt(2), so that the Frobenius norm is the Euclidean one.
#pragma once

#include "common/blocks.hpp"

namespace liftcore {

template <class T>
struct Projections {
  using L = Lanes<T>;
  using V = typename L::V;
  using Entries = decltype(L::own(static_cast<T*>(nullptr)));

  static constexpr T kEpsilon = sizeof(T) == 4 ? 1.2e-7 : 2.3e-16;
  static constexpr T kTiny = sizeof(T) == 4 ? 1e-36 : 1e-290;
  static constexpr T kRootHalf = 0.70710678118654752440;

  // `work` has room for 3 n^2 + n entries.
  static LIFTCORE_OUTLINED void rotation(int n, Entries a, Entries work) {
    if (n == 2) return planar_rotation(a);
    if (n == 3 && spatial_rotation(a)) return;
    frame(n, n, true, a, work);
  }

  // U V' of the singular value decomposition. A rotation may have to flip the weakest direction.
  static LIFTCORE_OUTLINED void frame(int n, int k, bool oriented, Entries a, Entries work) {
    const Entries right = work, squares = right + k * k, copy = squares + k;
    shrink_to_one(n * k, a);
    orthogonalise(n, k, a, right);
    const V least(64 * kEpsilon * kEpsilon);
    LIFTCORE_FOR (int j = 0; j < k; ++j) {
      squares[j] = product(n, k, a, j, j);
      const V factor = if_less(squares[j], least, V(0), inverse_root(maximum(squares[j], least)));
      LIFTCORE_FOR (int i = 0; i < n; ++i) a[i * k + j] = a[i * k + j] * factor;
    }
    LIFTCORE_FOR (int j = 0; j < k; ++j)
      if (L::any_less(squares[j], least)) complete(n, k, a, j, copy);
    if (oriented) {
      V weakest = squares[0], flip = determinant(n, a, copy);
      LIFTCORE_FOR (int j = 1; j < k; ++j) weakest = minimum(weakest, squares[j]);
      LIFTCORE_FOR (int j = 0; j < k; ++j) {
        const V sign = if_less(weakest, squares[j], V(1), if_less(flip, V(0), V(-1), V(1)));
        flip = flip * sign;
        LIFTCORE_FOR (int i = 0; i < n; ++i) a[i * k + j] = a[i * k + j] * sign;
      }
    }
    LIFTCORE_FOR (int i = 0; i < n; ++i) {
      LIFTCORE_FOR (int j = 0; j < k; ++j) copy[j] = a[i * k + j];
      LIFTCORE_FOR (int j = 0; j < k; ++j) {
        V sum(0);
        LIFTCORE_FOR (int l = 0; l < k; ++l) sum = sum + copy[l] * right[j * k + l];
        a[i * k + j] = sum;
      }
    }
  }

  // (A + |A|) / 2, where |A| = V S V' needs no signs of eigenvalues.
  static LIFTCORE_OUTLINED void semidefinite(int n, Entries packed, Entries work) {
    if (n == 2) return planar_semidefinite(packed);
    if (n == 3 && spatial_is_definite(packed)) return;
    const Entries a = work, right = a + n * n, values = right + n * n;
    each_packed(n, [&](int at, int i, int j) LIFTCORE_LAMBDA {
      a[i * n + j] = a[j * n + i] = packed[at] * V(i == j ? T(1) : kRootHalf);
    });
    const V size = shrink_to_one(n * n, a);
    orthogonalise(n, n, a, right);
    LIFTCORE_FOR (int j = 0; j < n; ++j) values[j] = size * root(product(n, n, a, j, j));
    each_packed(n, [&](int at, int i, int j) LIFTCORE_LAMBDA {
      V sum(0);
      LIFTCORE_FOR (int l = 0; l < n; ++l)
        sum = sum + right[i * n + l] * values[l] * right[j * n + l];
      packed[at] = V(0.5f) * packed[at] + sum * V(i == j ? T(0.5) : kRootHalf);
    });
  }

 private:
  template <class Visitor>
  static LIFTCORE_INLINE void each_packed(int n, Visitor visit) {
    LIFTCORE_FOR (int i = 0, above = n; i < n; ++i)
      LIFTCORE_FOR (int j = i; j < n; ++j) visit(i == j ? i : above++, i, j);
  }

  static LIFTCORE_INLINE void planar_rotation(Entries a) {
    V along = a[0] + a[3], across = a[2] - a[1];
    const V size = maximum(absolute(along), absolute(across));
    const V inverse = V(1) / maximum(size, V(kTiny));
    along = if_less(size, V(kTiny), V(1), along * inverse), across = across * inverse;
    const V factor = inverse_root(along * along + across * across);
    a[0] = a[3] = along * factor;
    a[2] = across * factor, a[1] = V(0) - across * factor;
  }

  // Newton's iteration for the polar factor: the mean of a matrix and its cofactors, at equal
  // norms. Changes nothing and returns false unless every lane is far from singular, and no
  // reflection.
  static LIFTCORE_INLINE bool spatial_rotation(Entries a) {
    V x[9], cofactor[9];
    LIFTCORE_UNROLL_FULLY
    for (int e = 0; e < 9; ++e) x[e] = a[e];
    LIFTCORE_FOR (int round = 0; round < 12; ++round) {
      V size(kTiny), other(kTiny), change(0);
      LIFTCORE_UNROLL_FULLY
      for (int e = 0; e < 9; ++e) {
        const int i = (e / 3 + 1) % 3 * 3, k = (e / 3 + 2) % 3 * 3, j = (e + 1) % 3,
                  l = (e + 2) % 3;
        cofactor[e] = x[i + j] * x[k + l] - x[i + l] * x[k + j];
        size = size + x[e] * x[e], other = other + cofactor[e] * cofactor[e];
      }
      const V first = inverse_root(size), second = inverse_root(other);
      if (round == 0) {
        const V volume = x[0] * cofactor[0] + x[1] * cofactor[1] + x[2] * cofactor[2];
        const V in_range = minimum(size, V(1) / size) * V(1e12f);
        if (L::any_less(minimum(in_range, volume * first * first * first * V(100)), V(1)))
          return false;
      }
      LIFTCORE_UNROLL_FULLY
      for (int e = 0; e < 9; ++e) {
        const V p = x[e] * first, q = cofactor[e] * second;
        x[e] = (p + q) * V(T(0.86602540378443864676)), change = change + (p - q) * (p - q);
      }
      if (!L::any_less(V(kEpsilon), change)) break;
    }
    LIFTCORE_UNROLL_FULLY
    for (int e = 0; e < 9; ++e) a[e] = x[e];
    return true;
  }

  static LIFTCORE_INLINE void planar_semidefinite(Entries a) {
    const V mean = V(0.5f) * (a[0] + a[1]), half = V(0.5f) * (a[0] - a[1]);
    const V radius = root(half * half + V(0.5f) * a[2] * a[2]);
    const V kept = V(0.5f) * maximum(mean + radius, V(0)), share = kept / maximum(radius, V(kTiny));
    a[0] = if_less(mean, radius, kept + share * half, a[0]);
    a[1] = if_less(mean, radius, kept - share * half, a[1]);
    a[2] = if_less(mean, radius, share * a[2], a[2]);
  }

  // Cholesky's pivots, as a determinant's sign is lost near a double eigenvalue of 0.
  static LIFTCORE_INLINE bool spatial_is_definite(Entries a) {
    const V half(0.5f), first = V(1) / maximum(a[0], V(kTiny));
    const V second = a[1] - half * a[3] * a[3] * first;
    const V mixed = a[5] - V(kRootHalf) * a[3] * a[4] * first;
    if (L::any_less(minimum(a[0], second), V(kTiny))) return false;
    return !L::any_less(a[2], half * (a[4] * a[4] * first + mixed * mixed / second));
  }

  // Divides by the largest entry, which it returns.
  static LIFTCORE_INLINE V shrink_to_one(int count, Entries a) {
    V size(kTiny);
    LIFTCORE_FOR (int e = 0; e < count; ++e) size = maximum(size, absolute(a[e]));
    const V inverse = V(1) / size;
    LIFTCORE_FOR (int e = 0; e < count; ++e) a[e] = a[e] * inverse;
    return size;
  }

  static LIFTCORE_INLINE V product(int n, int k, Entries a, int p, int q) {
    V sum(0);
    LIFTCORE_FOR (int i = 0; i < n; ++i) sum = sum + a[i * k + p] * a[i * k + q];
    return sum;
  }

  static LIFTCORE_INLINE void turn(int n, int k, Entries a, int p, int q, V cosine, V sine) {
    LIFTCORE_FOR (int i = 0; i < n; ++i) {
      const V first = a[i * k + p], second = a[i * k + q];
      a[i * k + p] = cosine * first - sine * second, a[i * k + q] = sine * first + cosine * second;
    }
  }

  // One-sided Jacobi: A becomes A V with orthogonal columns, for a rotation V in `right`.
  static LIFTCORE_OUTLINED void orthogonalise(int n, int k, Entries a, Entries right) {
    LIFTCORE_FOR (int e = 0; e < k * k; ++e) right[e] = V(e % (k + 1) == 0);
    bool turned = true;
    LIFTCORE_FOR (int sweep = 0; sweep < 40 && turned; ++sweep) {
      turned = false;
      LIFTCORE_FOR (int p = 0; p < k; ++p)
        LIFTCORE_FOR (int q = p + 1; q < k; ++q) {
          const V first = product(n, k, a, p, p), second = product(n, k, a, q, q);
          const V mixed = product(n, k, a, p, q), spread = V(0.5f) * (second - first);
          const V enough = V(n * kEpsilon * kEpsilon) * first * second + V(kTiny);
          if (!L::any_less(enough, mixed * mixed)) continue;
          const V below = absolute(spread) + root(spread * spread + mixed * mixed + V(kTiny));
          const V tangent = if_less(spread, V(0), V(0) - mixed, mixed) / below;
          const V cosine = inverse_root(V(1) + tangent * tangent);
          turn(n, k, a, p, q, cosine, cosine * tangent);
          turn(k, k, right, p, q, cosine, cosine * tangent);
          turned = true;
        }
    }
  }

  // Where column j is 0, fills it from the coordinate axis that the others cover least.
  static LIFTCORE_INLINE void complete(int n, int k, Entries a, int j, Entries column) {
    const V length = product(n, k, a, j, j);
    V least(2), chosen(0), size(kTiny);
    LIFTCORE_FOR (int i = 0; i < n; ++i) {
      const V covered = product(k, 1, a + i * k, 0, 0);
      chosen = if_less(covered, least, V(i), chosen), least = minimum(covered, least);
    }
    LIFTCORE_FOR (int i = 0; i < n; ++i)
      column[i] = if_less(absolute(chosen - V(i)), V(0.5f), V(1), V(0));
    LIFTCORE_FOR (int l = 0; l < k; ++l) {
      V along(0);
      LIFTCORE_FOR (int i = 0; i < n; ++i) along = along + column[i] * a[i * k + l];
      LIFTCORE_FOR (int i = 0; i < n; ++i) column[i] = column[i] - along * a[i * k + l];
    }
    LIFTCORE_FOR (int i = 0; i < n; ++i) size = size + column[i] * column[i];
    LIFTCORE_FOR (int i = 0; i < n; ++i)
      a[i * k + j] = if_less(length, V(0.5f), column[i] * inverse_root(size), a[i * k + j]);
  }

  // Of an orthogonal matrix. Turning columns needs no pivots.
  static LIFTCORE_INLINE V determinant(int n, Entries a, Entries copy) {
    LIFTCORE_FOR (int e = 0; e < n * n; ++e) copy[e] = a[e];
    V all(1);
    LIFTCORE_FOR (int p = 0; p < n; ++p) {
      LIFTCORE_FOR (int q = p + 1; q < n; ++q) {
        const V other = copy[p * n + q], small(kEpsilon);
        const V own = if_less(absolute(copy[p * n + p]), small, small, copy[p * n + p]);
        const V factor = inverse_root(own * own + other * other);
        turn(n - p, n, copy + p * n, p, q, own * factor, V(0) - other * factor);
      }
      all = all * copy[p * n + p];
    }
    return all;
  }
};

}  // namespace liftcore
