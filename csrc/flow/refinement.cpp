// Sub-pixel flow: a robust energy on values and slopes with total variation, which is linearised
// about the flow so far. See Brox, Bruhn, Papenberg and Weickert, "High Accuracy Optical Flow
// Estimation Based on a Theory for Warping" (2004).
#include <algorithm>

#include "common/team.hpp"
#include "flow/refinement.hpp"

namespace liftcore {
namespace {

#define LIFTCORE_EACH_X _Pragma("GCC ivdep") for (int x = 0; x < width; ++x)

// Slopes survive changes of lighting, so values count for less.
constexpr float kValueShare = 0.25f, kOverRelaxation = 1.8f;

// The terms of a squared mismatch, as a function of the step (y, x).
enum Term { kYY, kYX, kXX, kYT, kXT, kTT, kTerms };

// The planes of `work`. The last four come once for each channel.
enum Work {
  kValues = 0,
  kSlopes = kTerms,
  kMoved = 2 * kTerms,  // the flow with its step, along y and x
  kLinks = kMoved + 2,
  kPulls = kLinks + 2,
  kInverse = kPulls + 2,
  kSeen = kInverse + 3,
  kGive,
  kChannels
};
enum Channel { kMean, kChange, kMeanY, kMeanX };

class Refiner {
 public:
  Refiner(const Refinement& task, const Control& control)
      : task_(task),
        height_(task.height),
        width_(task.width),
        team_(control, 1 + height_ * width_ / 20000),
        lines_(team_, 2 * kTerms * (width_ + 2)) {}

  bool run() {
    for (int warp = 0; warp < task_.warps; ++warp) {
      if (!(each_row(&Refiner::warp_row) && each_row(&Refiner::differentiate_row) &&
            each_row(&Refiner::linearise_row)))
        return false;
      for (int round = 0; round < task_.reweightings; ++round) {
        if (!(each_row(&Refiner::link_row) && each_row(&Refiner::assemble_row))) return false;
        for (colour_ = 0; colour_ < 2 * task_.sweeps; ++colour_)
          if (!each_row(&Refiner::relax_row)) return false;
      }
      if (!each_row(&Refiner::step_row)) return false;
    }
    return true;
  }

 private:
  bool each_row(void (Refiner::*work)(Index, float*)) {
    constexpr Index kRows = 16;
    return team_.run(divide_up(height_, kRows), [&](Index job, int worker) {
      for (Index y = job * kRows; y < minimum((job + 1) * kRows, height_); ++y)
        (this->*work)(y, lines_.of(worker));
    });
  }

  // Repeats the border.
  template <class Number>
  Number* row_of(Number* planes, Index plane, Index y) const {
    return planes + (plane * height_ + std::clamp<Index>(y, 0, height_ - 1)) * width_;
  }
  float* row(Index plane, Index y) const { return row_of(task_.work, plane, y); }
  static Index plane_of(Index channel, Channel kind) { return kChannels + 4 * channel + kind; }

  LIFTCORE_OUTLINED void along_y(Index plane, Index y, float* out) const {
    const float *a = row(plane, y - 2), *b = row(plane, y - 1), *c = row(plane, y + 1),
                *d = row(plane, y + 2);
    const int width = width_;
    LIFTCORE_EACH_X out[x] = (8 * (c[x] - b[x]) + a[x] - d[x]) * (1.0f / 12);
  }

  LIFTCORE_OUTLINED void along_x(Index plane, Index y, float* __restrict out) const {
    const float* in = row(plane, y);
    for (Index x = 2; x + 2 < width_; ++x)
      out[x] = (8 * (in[x + 1] - in[x - 1]) + in[x - 2] - in[x + 2]) * (1.0f / 12);
    const auto at = [&](Index x) { return in[std::clamp<Index>(x, 0, width_ - 1)]; };
    for (const Index x : {Index(0), Index(1), width_ - 2, width_ - 1})
      if (x >= 0 && x < width_) out[x] = (8 * (at(x + 1) - at(x - 1)) + at(x - 2) - at(x + 2)) / 12;
  }

  // By a Catmull-Rom spline.
  void warp_row(Index y, float*) {
    const float *v = row_of(task_.flow, 0, y), *u = row_of(task_.flow, 1, y);
    for (Index x = 0; x < width_; ++x) {
      const float wanted[2] = {y + v[x], x + u[x]}, last[2] = {height_ - 1.0f, width_ - 1.0f};
      float taps[2][4];
      Index places[2][4];
      bool seen = !task_.hidden[y * width_ + x];
      for (int axis = 0; axis < 2; ++axis) {
        const float at = wanted[axis] > 0 ? minimum(wanted[axis], last[axis]) : 0;
        const Index whole = static_cast<Index>(at);
        const float t = at - whole;
        seen &= at == wanted[axis];
        taps[axis][0] = -t * (1 - t) * (1 - t) / 2, taps[axis][1] = 1 + t * t * (3 * t - 5) / 2;
        taps[axis][2] = t * (1 + t * (4 - 3 * t)) / 2, taps[axis][3] = t * t * (t - 1) / 2;
        for (int i = 0; i < 4; ++i)
          places[axis][i] = std::clamp<Index>(whole + i - 1, 0, static_cast<Index>(last[axis]));
      }
      row(kSeen, y)[x] = seen;
      for (Index channel = 0; channel < task_.channels; ++channel) {
        float warped = 0;
        for (int i = 0; i < 4; ++i) {
          const float* line = task_.second + (channel * height_ + places[0][i]) * width_;
          warped +=
              taps[0][i] * (taps[1][0] * line[places[1][0]] + taps[1][1] * line[places[1][1]] +
                            taps[1][2] * line[places[1][2]] + taps[1][3] * line[places[1][3]]);
        }
        const float own = row_of(task_.first, channel, y)[x];
        row(plane_of(channel, kMean), y)[x] = (own + warped) / 2;
        row(plane_of(channel, kChange), y)[x] = warped - own;
      }
    }
    std::copy_n(v, width_, row(kMoved, y));
    std::copy_n(u, width_, row(kMoved + 1, y));
  }

  void differentiate_row(Index y, float*) {
    for (Index channel = 0; channel < task_.channels; ++channel) {
      along_y(plane_of(channel, kMean), y, row(plane_of(channel, kMeanY), y));
      along_x(plane_of(channel, kMean), y, row(plane_of(channel, kMeanX), y));
    }
  }

  // Of the value, and of its slope along y and along x.
  void linearise_row(Index y, float* lines) {
    const int width = width_;
    float *dy = lines, *dx = dy + width, *dt = dx + width, *sums = dt + width;
    for (int plane = 0; plane < 2 * kTerms; ++plane) std::fill_n(row(plane, y), width, 0.0f);
    for (const Channel constant : {kMean, kMeanY, kMeanX}) {
      std::fill_n(sums, kTerms * width, 0.0f);
      for (Index channel = 0; channel < task_.channels; ++channel) {
        const Index change = plane_of(channel, kChange);
        along_y(plane_of(channel, constant), y, dy);
        along_x(plane_of(channel, constant), y, dx);
        if (constant == kMean) std::copy_n(row(change, y), width, dt);
        if (constant == kMeanY) along_y(change, y, dt);
        if (constant == kMeanX) along_x(change, y, dt);
        LIFTCORE_EACH_X {
          float* sum = sums + x;
          sum[kYY * width] += dy[x] * dy[x], sum[kYX * width] += dy[x] * dx[x];
          sum[kXX * width] += dx[x] * dx[x], sum[kYT * width] += dy[x] * dt[x];
          sum[kXT * width] += dx[x] * dt[x], sum[kTT * width] += dt[x] * dt[x];
        }
      }
      // Dividing by the slope measures the mismatch in pixels, whatever the contrast.
      const float channels = task_.channels;
      LIFTCORE_EACH_X dt[x] = 1 / (sums[kYY * width + x] + sums[kXX * width + x] + channels);
      for (int term = 0; term < kTerms; ++term) {
        float* out = row((constant == kMean ? kValues : kSlopes) + term, y);
        LIFTCORE_EACH_X out[x] += sums[term * width + x] * dt[x];
      }
    }
  }

  // Total variation, as a quadratic term that touches it at the present flow.
  void link_row(Index y, float*) {
    const int width = width_;
    float* give = row(kGive, y);
    std::fill_n(give, width, 1e-4f);
    for (int axis = 0; axis < 2; ++axis) {
      const float *own = row(kMoved + axis, y), *below = row(kMoved + axis, y + 1);
      LIFTCORE_EACH_X give[x] += (below[x] - own[x]) * (below[x] - own[x]);
      for (int x = 0; x + 1 < width; ++x) give[x] += (own[x + 1] - own[x]) * (own[x + 1] - own[x]);
    }
    for (int axis = 0; axis < 2; ++axis) {
      const float* stiffness = row_of(task_.stiffness, axis, y);
      float* link = row(kLinks + axis, y);
      LIFTCORE_EACH_X link[x] = stiffness[x] / std::sqrt(give[x]);
    }
  }

  void assemble_row(Index y, float* lines) {
    const int width = width_;
    const Index plane = height_ * width_;
    const float *v = row_of(task_.flow, 0, y), *u = v + plane, *moved = row(kMoved, y);
    const float *seen = row(kSeen, y), *down = row(kLinks, y), *up = row(kLinks, y - 1);
    const float *right = down + plane, has_up = y > 0;
    float *pulls = row(kPulls, y), *inverse = row(kInverse, y), *left = lines + kTerms * width;
    left[0] = 0, std::copy_n(right, width, left + 1);
    std::fill_n(lines, kTerms * width, 0.0f);
    for (const Work kind : {kValues, kSlopes}) {
      const float *terms = row(kind, y), share = kind == kValues ? kValueShare : 1;
      LIFTCORE_EACH_X {
        const auto term = [&](Term which) LIFTCORE_LAMBDA { return terms[which * plane + x]; };
        const float dv = moved[x] - v[x], du = moved[plane + x] - u[x];
        const float squared = (term(kYY) * dv + 2 * (term(kYX) * du + term(kYT))) * dv +
                              (term(kXX) * du + 2 * term(kXT)) * du + term(kTT);
        const float weight = share * seen[x] / std::sqrt(maximum(squared, 0.0f) + 1e-3f);
        LIFTCORE_UNROLL
        for (int i = kYY; i <= kXT; ++i) lines[i * width + x] += weight * term(Term(i));
      }
    }
    LIFTCORE_EACH_X {
      // A slight pull to the present flow keeps the system regular.
      const float yy = lines[kYY * width + x] * 1.0001f + 1e-3f, yx = lines[kYX * width + x];
      const float xx = lines[kXX * width + x] * 1.0001f + 1e-3f;
      const float around = down[x] + right[x] + has_up * up[x] + left[x];
      const float scale = kOverRelaxation / ((yy + around) * (xx + around) - yx * yx);
      pulls[x] = yy * v[x] + yx * u[x] - lines[kYT * width + x];
      pulls[plane + x] = yx * v[x] + xx * u[x] - lines[kXT * width + x];
      inverse[x] = scale * (xx + around), inverse[plane + x] = scale * (yy + around);
      inverse[2 * plane + x] = -scale * yx;
    }
  }

  // Over-relaxes the pixels of one colour of a chessboard. Other threads write those of that colour
  // in the next rows meanwhile, but no value that is read from there is kept.
  void relax_row(Index y, float* lines) {
    const int width = width_;
    const Index plane = height_ * width_;
    const float *down = row(kLinks, y), *up = row(kLinks, y - 1), *right = down + plane;
    const float *inverse = row(kInverse, y), has_up = y > 0;
    for (int axis = 0; axis < 2; ++axis) {
      // Beyond the row's ends lie other numbers of `work`, and the links to them are 0.
      const float *own = row(kMoved + axis, y), *above = row(kMoved + axis, y - 1),
                  *below = row(kMoved + axis, y + 1), *pull = row(kPulls + axis, y);
      float* force = lines + axis * width;
      LIFTCORE_EACH_X force[x] = pull[x] + down[x] * below[x] + has_up * up[x] * above[x] +
                                 right[x] * own[x + 1] + right[x - 1] * own[x - 1];
    }
    for (int axis = 0; axis < 2; ++axis) {
      float* own = row(kMoved + axis, y);
      const float *force = lines + axis * width, *other = lines + (1 - axis) * width;
      const int parity = (y + colour_) % 2;
      LIFTCORE_EACH_X {
        const float relaxed = (1 - kOverRelaxation) * own[x] +
                              inverse[axis * plane + x] * force[x] +
                              inverse[2 * plane + x] * other[x];
        own[x] = (x & 1) == parity ? relaxed : own[x];
      }
    }
  }

  // The linearisation holds no farther than a pixel.
  void step_row(Index y, float*) {
    const int width = width_;
    for (int axis = 0; axis < 2; ++axis) {
      float* flow = row_of(task_.flow, axis, y);
      const float* moved = row(kMoved + axis, y);
      LIFTCORE_EACH_X flow[x] += minimum(maximum(moved[x] - flow[x], -1.0f), 1.0f);
    }
  }

  const Refinement task_;
  const Index height_, width_;
  Team team_;
  Scratch<float> lines_;
  int colour_ = 0;
};

}  // namespace

LIFTCORE_CPU_KERNEL
refine_flow(const Refinement& task, const Control& control) { return Refiner(task, control).run(); }

}  // namespace liftcore
