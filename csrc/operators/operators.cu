// The operators on a GPU, a thread for each result. Fourier transforms are left to cuFFT.
#include "common/gpu.cuh"
#include "operators/radon.hpp"

namespace liftcore {

template <class Visitor>
LIFTCORE_DEVICE void in_precision(int real_bytes, Visitor visit) {
  real_bytes == 4 ? visit(float()) : visit(double());
}

// A kernel of three axes, and the steps along them in an image.
struct Filter {
  const double* taps;
  int shape[3], flipped;
  Index stride[3];
};

// As filter_flat on the CPU.
LIFTCORE_KERNEL(256)
correlate(Filter filter, const void* in, void* out, Index count, int real_bytes) {
  if (thread_index() >= count) return;
  in_precision(real_bytes, [&](auto sum) {
    using Real = decltype(sum);
    const int last = filter.shape[0] * filter.shape[1] * filter.shape[2] - 1;
    for (int z = 0, tap = 0; z < filter.shape[0]; ++z)
      for (int y = 0; y < filter.shape[1]; ++y) {
        const Real* line = static_cast<const Real*>(in) + thread_index() + z * filter.stride[0] +
                           y * filter.stride[1];
        for (int x = 0; x < filter.shape[2]; ++x, ++tap)
          sum += Real(filter.taps[filter.flipped ? last - tap : tap]) * line[x];
      }
    static_cast<Real*>(out)[thread_index()] = sum;
  });
}

// In compressed rows.
struct SparseMatrix {
  const Index *first, *column;
  const double* weight;
  Index rows, columns;
};

// Multiplies the middle axis of an array [outer][column][inner].
LIFTCORE_KERNEL(256)
multiply_along(SparseMatrix matrix, const void* in, void* out, Index count, Index inner,
               int real_bytes) {
  if (thread_index() >= count) return;
  const Index line = thread_index() / inner, row = line % matrix.rows;
  const Index start = line / matrix.rows * matrix.columns * inner + thread_index() % inner;
  in_precision(real_bytes, [&](auto sum) {
    using Real = decltype(sum);
    for (Index e = matrix.first[row]; e < matrix.first[row + 1]; ++e)
      sum +=
          Real(matrix.weight[e]) * static_cast<const Real*>(in)[start + matrix.column[e] * inner];
    static_cast<Real*>(out)[thread_index()] = sum;
  });
}

// A line's values under a tent of height 1 at `place`.
template <class Real>
LIFTCORE_DEVICE Real under_tent(const Real* line, Index length, double place, Real slope) {
  if (!(place > -1 && place < length)) return 0;
  const double whole = std::floor(place);
  const Real past = place - whole, *here = line + Index(whole);
  return here[0] * maximum<Real>(1 - slope * past, 0) +
         here[1] * maximum<Real>(1 - slope * (1 - past), 0);
}

// See radon.cpp for the method.
LIFTCORE_KERNEL(128)
project(Projections scan) {
  const Index detector = thread_index() % scan.detectors, line = thread_index() / scan.detectors;
  const Index view = line % scan.views, slice = line / scan.views;
  if (slice >= scan.slices) return;
  const Crossing way = scan.crossing(view);
  const double start = way.length / 2 + (detector - scan.center) / way.along;
  const double drift = way.across / way.along;
  in_precision(scan.real_bytes, [&](auto sum) {
    using Real = decltype(sum);
    for (Index n = 0; n < way.lines; ++n)
      sum += under_tent<Real>(scan.line<Real>(way.image, slice * way.lines + n, way.length),
                              way.length, start - (n - way.lines / 2) * drift, 1);
    scan.line<Real>(scan.sinogram, line, scan.detectors)[detector] = sum / absolute(way.along);
  });
}

LIFTCORE_KERNEL(128)
back_project(Projections scan) {
  const Index x = thread_index() % scan.width, line = thread_index() / scan.width;
  const Index y = line % scan.height, slice = line / scan.height;
  if (slice >= scan.slices) return;
  const double right = x - scan.width / 2, down = y - scan.height / 2;
  in_precision(scan.real_bytes, [&](auto sum) {
    using Real = decltype(sum);
    for (Index view = 0; view < scan.views; ++view) {
      const double per_x = scan.waves[2 * view], per_y = -scan.waves[2 * view + 1];
      const Real slope = 1 / Real(maximum(absolute(per_x), absolute(per_y)));
      const Real* values =
          scan.line<Real>(scan.sinogram, slice * scan.views + view, scan.detectors);
      sum += slope *
             under_tent(values, scan.detectors, scan.center + down * per_y + right * per_x, slope);
    }
    scan.line<Real>(scan.rows, line, scan.width)[x] = sum;
  });
}

}  // namespace liftcore
