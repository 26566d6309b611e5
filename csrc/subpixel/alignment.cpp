// The continuous step that ends stereo and optical flow. It warps the second picture by the field,
// linearises a robust match there, and smooths the result to second order, with cuts at the jumps.
// See docs/theory/subpixel.md.
#include "subpixel/alignment.hpp"

#include "subpixel/lines.hpp"

namespace liftcore {
namespace {

#define LIFTCORE_EACH_X _Pragma("GCC ivdep") for (int x = 0; x < width; ++x)

// The radii of the windows, in pixels: of a wide local mean, of the mean
// squared mismatch, of the local slope, and of the precision that a row passes to the columns.
constexpr int kWideRadius = 4, kMismatchRadius = 1, kSlopeRadius = 4, kPrecisionRadius = 4;
constexpr int kMargin = 4;

// A steeper step is no part of a slope.
constexpr float kSteepest = 1.5f;

// A B-spline over 2 * Reach pixels. It blurs both pictures alike, and is not sharpened again.
// `kValue` and `kSlope` are its weights at a whole pixel, from the middle outwards.
template <int Reach>
struct Spline;

template <>
struct Spline<2> {
  static constexpr float kValue[] = {4.0f / 6, 1.0f / 6}, kSlope[] = {0, 0.5f};

  // Writes the weights of the pixels on one side, at the distance t from the nearest of them.
  static LIFTCORE_INLINE void side(float t, float* weights) {
    const float s = 1 - t;
    weights[0] = 2.0f / 3 + t * t * (t / 2 - 1), weights[1] = s * s * s / 6;
  }
};

template <>
struct Spline<3> {
  static constexpr float kValue[] = {66.0f / 120, 26.0f / 120, 1.0f / 120};
  static constexpr float kSlope[] = {0, 10.0f / 24, 1.0f / 24};

  static LIFTCORE_INLINE void side(float t, float* weights) {
    const auto fifth = [](float x) LIFTCORE_LAMBDA { return x * x * x * x * x * (1.0f / 120); };
    const float near = fifth(1 - t), middle = fifth(2 - t), far = fifth(3 - t);
    weights[0] = far - 6 * middle + 15 * near, weights[1] = middle - 6 * near, weights[2] = near;
  }
};

template <int Count>
class Aligner {
  // A flow's system has a direction in which an edge says nothing, so it needs more digits.
  using Real = std::conditional_t<Count == 1, float, double>;
  // A cubic spline shifts fine texture by up to 0.02 pixels, which a flow is asked to resolve.
  static constexpr int kReach = Count == 1 ? 2 : 3;
  using Weights = Spline<kReach>;
  static constexpr int kProducts = Count * (Count + 1) / 2;

  // The planes of `work`. Some serve twice.
  enum Plane {
    kFirst,      // under the spline
    kVariance,   // of a mismatch that is expected
    kStiffness,  // along y and x
    kGradient = kStiffness + 2,
    kStart = kGradient + Count,
    kMoved = kStart + Count,
    kPull = kMoved + Count,
    kPrecision = kPull + Count,
    kMismatch = kPrecision + kProducts,
    kDifference = kPull,  // until the mismatch is made from it
    kShared = kVariance,  // at the end: two planes
    kSteps = kMoved,      // for the stiffness
    kSlopes = kPull,      // for the gradient: two planes
  };
  static_assert(kMismatch + 1 == (Count == 1 ? 10 : 16));

 public:
  Aligner(const Alignment& task, const Control& control)
      : task_(task),
        height_(task.height),
        width_(task.width),
        team_(control, 1 + height_ * width_ / 20000),
        lines_(team_, kLines * (width_ + 2 * kMargin)) {}

  bool run() {
    team_.claim_pages(task_.work, (kMismatch + 1) * height_ * width_ * sizeof(float));
    if (!(each_row(&Aligner::sample_first) && each_row(&Aligner::find_gradient))) return false;
    for (axis_ = 0; axis_ < 2; ++axis_)
      if (!(each_row(&Aligner::find_steps) && each_row(&Aligner::find_links) &&
            each_row(&Aligner::find_stiffness)))
        return false;
    for (int warp = 0; warp < task_.warps; ++warp)
      if (!(each_row(&Aligner::warp_second) && each_row(&Aligner::find_mismatch) &&
            each_row(&Aligner::linearise) && smooth(1) && each_row(&Aligner::spread_precision) &&
            smooth(0) && each_row(&Aligner::take_step)))
        return false;
    return each_row(&Aligner::compare_textures);
  }

 private:
  static constexpr int kLines = 4;

  // A worker's spare rows, each with a margin on both sides. Row 0 serves window_mean().
  struct Lines {
    float* memory;
    Index width;

    float* operator[](int line) const { return memory + line * (width + 2 * kMargin) + kMargin; }
    void repeat_ends(int line) const {
      float* const own = (*this)[line];
      std::fill_n(own - kMargin, kMargin, own[0]),
          std::fill_n(own + width, kMargin, own[width - 1]);
    }
  };

  bool each_row(void (Aligner::*work)(Index, Lines)) {
    constexpr Index kRows = 16;
    return team_.run(divide_up(height_, kRows), [&](Index job, int worker) {
      for (Index y = job * kRows; y < minimum((job + 1) * kRows, height_); ++y)
        (this->*work)(y, {lines_.of(worker), width_});
    });
  }

  bool smooth(int axis) {
    return smooth_lines<Real, Count>(team_, height_, width_, axis, row(kPrecision, 0),
                                     axis ? row(kPull, 0) : nullptr, row(kStiffness + axis, 0),
                                     row(kMoved, 0));
  }

  // Repeats the border.
  template <class Number>
  Number* row_of(Number* planes, Index plane, Index y) const {
    return planes + (plane * height_ + std::clamp<Index>(y, 0, height_ - 1)) * width_;
  }
  float* row(Index plane, Index y) const { return row_of(task_.work, plane, y); }

  // Writes the mean of a plane, or of its squares, over a window.
  template <int Down, int Across, bool Squares = false>
  void window_mean(Index plane, Index y, Lines lines, float* out) const {
    const int width = width_;
    float* const sums = lines[0];
    const float* rows[2 * Down + 1];
    for (int i = 0; i <= 2 * Down; ++i) rows[i] = row(plane, y + i - Down);
    LIFTCORE_EACH_X {
      float sum = 0;
      LIFTCORE_UNROLL_FULLY
      for (int i = 0; i <= 2 * Down; ++i) sum += Squares ? rows[i][x] * rows[i][x] : rows[i][x];
      sums[x] = sum;
    }
    lines.repeat_ends(0);
    LIFTCORE_EACH_X {
      float sum = 0;
      LIFTCORE_UNROLL_FULLY
      for (int i = -Across; i <= Across; ++i) sum += sums[x + i];
      out[x] = sum * (1.0f / ((2 * Down + 1) * (2 * Across + 1)));
    }
  }

  // Takes off the local mean. For a disparity that is along the row alone, which mutes the edges
  // that run nearly along it. Any vertical offset between the cameras would shift those far.
  void high_pass(Index plane, Index y, Lines lines, float* out) const {
    const int width = width_;
    const float* const own = row(plane, y);
    if (Count == 1)
      window_mean<0, 1>(plane, y, lines, out);
    else if (task_.wide_windows)
      window_mean<kWideRadius, kWideRadius>(plane, y, lines, out);
    else
      window_mean<1, 1>(plane, y, lines, out);
    LIFTCORE_EACH_X out[x] = own[x] - out[x];
  }

  // Returns the spline's value, or its slope, from sample(offset).
  template <bool Slope, class Sample>
  static LIFTCORE_INLINE float at_whole_pixel(Sample sample) {
    const float* const weights = Slope ? Weights::kSlope : Weights::kValue;
    float sum = Slope ? 0 : weights[0] * sample(0);
    LIFTCORE_UNROLL
    for (int i = 1; i < kReach; ++i)
      sum += weights[i] * (Slope ? sample(i) - sample(-i) : sample(i) + sample(-i));
    return sum;
  }

  // Returns the spline's value from sample(offset), at the fraction t after the offset 0.
  template <class Sample>
  static LIFTCORE_INLINE float between_pixels(float t, Sample sample) {
    float before[kReach], after[kReach], sum = 0;
    Weights::side(t, before), Weights::side(1 - t, after);
    LIFTCORE_UNROLL
    for (int i = 0; i < kReach; ++i) sum += before[i] * sample(-i) + after[i] * sample(i + 1);
    return sum;
  }

  // Applies the spline along y, and writes one of the lines.
  template <bool Slope>
  void filter_down(const float* picture, Index y, Lines lines, int line) const {
    const int width = width_;
    const float* rows[2 * kReach - 1];
    for (int i = 1 - kReach; i < kReach; ++i) rows[i + kReach - 1] = row_of(picture, 0, y + i);
    float* const out = lines[line];
    LIFTCORE_EACH_X out[x] =
        at_whole_pixel<Slope>([&](int i) LIFTCORE_LAMBDA { return rows[i + kReach - 1][x]; });
    lines.repeat_ends(line);
  }

  // The spline of the first picture, and its slopes along y and x.
  void sample_first(Index y, Lines lines) {
    const int width = width_;
    filter_down<false>(task_.first, y, lines, 1), filter_down<true>(task_.first, y, lines, 2);
    float *const first = row(kFirst, y), *const down = row(kSlopes, y),
                 *const across = row(kSlopes + 1, y);
    const float *const blurred = lines[1], *const rise = lines[2];
    LIFTCORE_EACH_X {
      const auto around = [&](int i) LIFTCORE_LAMBDA { return blurred[x + i]; };
      first[x] = at_whole_pixel<false>(around);
      across[x] = (Count == 1 ? -1 : 1) * at_whole_pixel<true>(around);
      down[x] = at_whole_pixel<false>([&](int i) LIFTCORE_LAMBDA { return rise[x + i]; });
    }
    for (int c = 0; c < Count; ++c)
      std::copy_n(row_of(task_.field, c, y), width, row(kStart + c, y));
  }

  void find_gradient(Index y, Lines lines) {
    const int width = width_;
    float *const down = Count == 1 ? lines[1] : row(kGradient, y), *const variance =
                                                                       row(kVariance, y);
    float* const across = row(kGradient + Count - 1, y);
    high_pass(kSlopes, y, lines, down), high_pass(kSlopes + 1, y, lines, across);
    const float noise = task_.noise, along = task_.doubt_along, off = task_.doubt_across;
    LIFTCORE_EACH_X variance[x] =
        noise * noise + along * along * across[x] * across[x] + off * off * down[x] * down[x];
  }

  // Writes the step to the next pixel along the axis, or 0 at the border.
  void steps_of(const float* planes, Index plane, Index y, float* out) const {
    const int width = width_ - axis_;
    const float *own = row_of(planes, plane, y),
                *next = row_of(planes, plane, y + 1 - axis_) + axis_;
    out[width_ - 1] = 0;
    LIFTCORE_EACH_X out[x] = next[x] - own[x];
  }

  void find_steps(Index y, Lines) {
    const int width = width_;
    for (int c = 0; c < Count; ++c) {
      float* const steps = row(kSteps + c, y);
      steps_of(task_.field, c, y, steps);
      LIFTCORE_EACH_X steps[x] = absolute(steps[x]) < kSteepest ? steps[x] : 0;
    }
  }

  // A link is weak if its step departs from the local slope, or crosses an edge of the picture.
  void find_links(Index y, Lines lines) {
    const int width = width_;
    float *const steps = lines[1], *const slope = lines[2], *const links = row(kMismatch, y);
    const float per_jump = 1 / task_.jump, per_contrast = 1 / task_.contrast;
    std::fill_n(links, width, 0.0f);
    for (int c = 0; c < Count; ++c) {
      steps_of(task_.field, c, y, steps);
      window_mean<kSlopeRadius, kSlopeRadius>(kSteps + c, y, lines, slope);
      LIFTCORE_EACH_X links[x] += square((steps[x] - slope[x]) * per_jump);
    }
    steps_of(task_.work, kFirst, y, steps);
    LIFTCORE_EACH_X links[x] =
        1 / (square(1 + square(minimum(links[x], 1e4f))) * (1 + absolute(steps[x]) * per_contrast));
  }

  // A second difference is as stiff as the weaker of its two links.
  void find_stiffness(Index y, Lines) {
    const int width = width_;
    const float *after = row(kMismatch, y), *before = row(kMismatch, y - 1 + axis_) - axis_;
    float *const stiffness = row(kStiffness + axis_, y), scale = task_.stiffness;
    LIFTCORE_EACH_X stiffness[x] = scale * minimum(before[x], after[x]);
  }

  static LIFTCORE_INLINE float square(float value) { return value * value; }

  void warp_second(Index y, Lines lines) {
    const int width = width_;
    const float *first = row(kFirst, y), *across = row_of(task_.field, Count - 1, y);
    float *const difference = row(kDifference, y), last = width - 1;
    if constexpr (Count == 1) {
      filter_down<false>(task_.second, y, lines, 1);
      const float* const second = lines[1];
      float* const fractions = lines[2];
      auto* const places = reinterpret_cast<std::int32_t*>(lines[3]);
      LIFTCORE_EACH_X {
        const float at = clamp(x - across[x], 0.0f, last);
        places[x] = at, fractions[x] = at - places[x];
      }
      LIFTCORE_EACH_X {
        const int at = places[x];
        difference[x] =
            between_pixels(fractions[x], [&](int i) LIFTCORE_LAMBDA { return second[at + i]; }) -
            first[x];
      }
    } else {
      const float* const down = row_of(task_.field, 0, y);
      for (int x = 0; x < width; ++x)
        difference[x] =
            second_at(clamp(y + down[x], 0.0f, height_ - 1.0f), clamp(x + across[x], 0.0f, last)) -
            first[x];
    }
  }

  LIFTCORE_INLINE float second_at(float y, float x) const {
    const Index top = y, left = x;
    float columns[2 * kReach] = {};
    const bool inner = left >= kReach && left + kReach < width_;
    float before[kReach], after[kReach];
    Weights::side(y - top, before), Weights::side(1 - (y - top), after);
    LIFTCORE_UNROLL
    for (int i = 1 - kReach; i <= kReach; ++i) {
      const float *const line = row_of(task_.second, 0, top + i),
                         weight = i > 0 ? after[i - 1] : before[-i];
      LIFTCORE_UNROLL
      for (int j = 0; j < 2 * kReach; ++j) {
        const Index at = left + j + 1 - kReach;
        columns[j] += weight * line[inner ? at : std::clamp<Index>(at, 0, width_ - 1)];
      }
    }
    return between_pixels(x - left, [&](int i) LIFTCORE_LAMBDA { return columns[i + kReach - 1]; });
  }

  void find_mismatch(Index y, Lines lines) { high_pass(kDifference, y, lines, row(kMismatch, y)); }

  // Writes W and b of lines.hpp.
  void linearise(Index y, Lines lines) {
    const int width = width_;
    float *const weight = lines[1], *const anchor = lines[2];
    window_mean<kMismatchRadius, kMismatchRadius, true>(kMismatch, y, lines, weight);
    const std::uint8_t* const trusted = row_of(task_.trusted, 0, y);
    const float *variance = row(kVariance, y), *mismatch = row(kMismatch, y);
    const float *down = row_of(task_.field, 0, y), *across = row_of(task_.field, Count - 1, y);
    const float firm = task_.anchor, loose = task_.untrusted_anchor, own_row = y;
    // The spline and the local mean would reach beyond the border.
    const auto within = [](float at, float length)
                            LIFTCORE_LAMBDA { return (at >= 1.5f) & (at <= length - 2.5f); };
    const float columns = width, rows = height_;
    LIFTCORE_EACH_X {
      bool seen = within(x, columns) & within(Count == 1 ? x - across[x] : x + across[x], columns);
      if (Count == 2) seen &= within(own_row, rows) & within(own_row + down[x], rows);
      const float trust = trusted[x];
      weight[x] = (seen ? trust : 0) / (variance[x] + 2 * weight[x]);
      anchor[x] = loose + (firm - loose) * trust;
    }
    // A pull to the present field keeps the system regular, and leaves its fixed point as it is.
    const float damping = 1e-3f + task_.stiffness * (Count == 1 ? 1e-5f : 1e-10f);
    for (int c = 0; c < Count; ++c) {
      const float *gradient = row(kGradient + c, y), *start = row(kStart + c, y);
      const float* field = row_of(task_.field, c, y);
      float *pull = row(kPull + c, y), *precision = row(kPrecision + 2 * c, y);
      LIFTCORE_EACH_X {
        pull[x] = anchor[x] * (start[x] - field[x]) - weight[x] * gradient[x] * mismatch[x];
        precision[x] = 1.0001f * weight[x] * square(gradient[x]) + anchor[x] + damping;
      }
      std::copy_n(field, width, row(kMoved + c, y));
    }
    if constexpr (Count == 2) {
      const float *along_y = row(kGradient, y), *along_x = row(kGradient + 1, y);
      float* const mixed = row(kPrecision + 1, y);
      LIFTCORE_EACH_X mixed[x] = weight[x] * along_y[x] * along_x[x];
    }
  }

  // Once the rows are smoothed, a pixel knows what its neighbours in the row have measured.
  void spread_precision(Index y, Lines lines) {
    for (int plane = kPrecision; plane < kPrecision + kProducts; ++plane)
      if (task_.wide_windows)
        for (int pass = 0; pass < 2; ++pass) running_mean(row(plane, y), lines[0]);
      else
        window_mean<0, kPrecisionRadius>(plane, y, lines, row(plane, y));
  }

  // Averages a row over the reach of the smoothing. Columns that weighed their rows differently
  // would otherwise leave ripples, however stiff the field is.
  void running_mean(float* __restrict values, float* __restrict copy) const {
    const Index radius = std::pow(task_.stiffness, 0.25) + 1;
    std::copy_n(values, width_, copy);
    double sum = 0;
    for (Index x = 0, begin = 0, end = 0; x < width_; ++x) {
      while (end < minimum(x + radius + 1, width_)) sum += copy[end++];
      if (begin < x - radius) sum -= copy[begin++];
      values[x] = sum / (end - begin);
    }
  }

  void take_step(Index y, Lines) {
    const int width = width_;
    const float longest = task_.longest_step;
    for (int c = 0; c < Count; ++c) {
      float* const field = row_of(task_.field, c, y);
      const float* const moved = row(kMoved + c, y);
      LIFTCORE_EACH_X field[x] += clamp(moved[x] - field[x], -longest, longest);
    }
  }

  void compare_textures(Index y, Lines lines) {
    const int width = width_;
    float *const own = lines[1], *const shared = row(kShared, y),
                 *const total = row(kShared + 1, y);
    const float* const mismatch = row(kMismatch, y);
    high_pass(kFirst, y, lines, own);
    LIFTCORE_EACH_X {
      const float other = own[x] + mismatch[x];
      shared[x] = own[x] * other, total[x] = (square(own[x]) + square(other)) / 2;
    }
  }

  const Alignment task_;
  const Index height_, width_;
  Team team_;
  Scratch<float> lines_;
  int axis_ = 0;
};

}  // namespace

// Refines `field` in place. It leaves the product of the two pictures' fine textures in plane 1 of
// `work`, and the mean of their squares in plane 2.
LIFTCORE_CPU_KERNEL
align_pictures(const Alignment& task, const Control& control) {
  return task.components == 1 ? Aligner<1>(task, control).run() : Aligner<2>(task, control).run();
}

}  // namespace liftcore
