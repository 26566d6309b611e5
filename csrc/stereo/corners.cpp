// Matches corners of a pair with no assumption about their disparities, by correlation along their
// own rows and a few beside them, and then to a fraction of a pixel.
#include <algorithm>
#include <vector>

#include "common/pack.hpp"
#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

constexpr int kRadius = 4, kSide = 2 * kRadius + 1, kPatch = kSide * kSide;

// How many rows up and down a patch is looked for.
constexpr int kRowSearch = 3, kRows = 2 * kRowSearch + 1;

// Of a patch's gradients along their weaker direction, in squared grey levels.
constexpr float kLeastStrength = 1;

// A match correlates at least this well, and misses 1 by at most this share of what its rival does.
constexpr float kLeastCorrelation = 0.8f, kRivalShare = 0.6f;

constexpr int kNewtonSteps = 4;

// Takes off the mean, and scales to a length of 1. Returns the length that it had.
float standardise(float (&patch)[kPatch]) {
  float mean = 0, square = 0;
  for (const float value : patch) mean += value / kPatch;
  for (float& value : patch) value -= mean, square += value * value;
  const float length = maximum(std::sqrt(square), 1e-3f);
  for (float& value : patch) value /= length;
  return length;
}

// For each patch in a band that is one patch high, by its first column.
std::vector<float> corner_strengths(const float* band, Index width) {
  std::vector<float> sums(3 * width), strengths(width - kSide + 1);
  for (int y = 0; y < kSide; ++y) {
    const float *row = band + y * width, *up = row - (y > 0) * width;
    const float* down = row + (y + 1 < kSide) * width;
    for (Index x = 0; x < width; ++x) {
      const Index before = x - (x > 0), after = x + (x + 1 < width);
      const float dx = (row[after] - row[before]) * (after - before == 2 ? 0.5f : 1);
      const float dy = (down[x] - up[x]) * (down - up == 2 * width ? 0.5f : 1);
      sums[3 * x] += dx * dx, sums[3 * x + 1] += dx * dy, sums[3 * x + 2] += dy * dy;
    }
  }
  for (Index x = 0; x + kSide <= width; ++x) {
    float xx = 0, xy = 0, yy = 0;
    for (Index k = 3 * x; k < 3 * (x + kSide); k += 3)
      xx += sums[k], xy += sums[k + 1], yy += sums[k + 2];
    strengths[x] = ((xx + yy) / 2 - std::sqrt((xx - yy) * (xx - yy) / 4 + xy * xy)) / kPatch;
  }
  return strengths;
}

// The rows of the right picture in which the patches of one band are looked for.
class SearchBand {
  using Floats = Pack<float, kLanes>;
  static constexpr int kSums = 8, kRun = kSums * kLanes;

 public:
  SearchBand(const float* first_row, Index width)
      : places_(width - kSide + 1),
        pitch_(divide_up(places_, kRun) * kRun + kSide),
        rows_((kRows + kSide - 1) * pitch_),
        inverse_lengths_(kRows * pitch_),
        best_(pitch_),
        best_row_(pitch_) {
    for (int y = 0; y < kRows + kSide - 1; ++y)
      std::copy_n(first_row + y * width, width, &rows_[y * pitch_]);
    std::vector<double> sums(width), squares(width);
    for (int y = 0; y < kRows; ++y) {
      std::fill(sums.begin(), sums.end(), 0), std::fill(squares.begin(), squares.end(), 0);
      for (const float* row = &rows_[y * pitch_]; row < &rows_[y * pitch_] + kSide * pitch_;
           row += pitch_)
        for (Index x = 0; x < width; ++x) sums[x] += row[x], squares[x] += double(row[x]) * row[x];
      for (Index x = 0; x < places_; ++x) {
        double sum = 0, square = 0;
        LIFTCORE_UNROLL_FULLY
        for (int k = 0; k < kSide; ++k) sum += sums[x + k], square += squares[x + k];
        inverse_lengths_[y * pitch_ + x] =
            1 / std::sqrt(maximum(float(square - sum * sum * (1.0 / kPatch)), kPatch * 1e-2f));
      }
    }
  }

  // Tells whether a standardised patch has one clear match, and writes its first row and column.
  bool match(const float (&patch)[kPatch], std::int32_t& row, std::int32_t& column) {
    std::fill(best_.begin(), best_.end(), 0.0f);
    for (int y = 0; y < kRows; ++y)
      for (Index first = 0; first < places_; first += kRun) correlate(patch, y, first);
    column = std::max_element(best_.begin(), best_.begin() + places_) - best_.begin();
    row = best_row_[column];
    float rival = 0;
    for (Index x = 0; x < places_; ++x)
      if (absolute(x - column) > 2) rival = maximum(rival, best_[x]);
    return best_[column] > kLeastCorrelation && 1 - best_[column] < kRivalShare * (1 - rival);
  }

 private:
  void correlate(const float (&patch)[kPatch], int y, Index first) {
    Floats sums[kSums];
    std::fill_n(sums, kSums, Floats(0));
    LIFTCORE_FOR (int dy = 0; dy < kSide; ++dy)
      LIFTCORE_FOR (int dx = 0; dx < kSide; ++dx) {
        const float* values = &rows_[(y + dy) * pitch_ + first + dx];
        LIFTCORE_UNROLL
        for (int i = 0; i < kSums; ++i)
          sums[i] = sums[i] + Floats(patch[dy * kSide + dx]) * Floats::load(values + i * kLanes);
      }
    LIFTCORE_UNROLL
    for (int i = 0; i < kSums; ++i) {
      const Index x = first + i * kLanes;
      const Floats score = sums[i] * Floats::load(&inverse_lengths_[y * pitch_ + x]);
      const Floats best = Floats::load(&best_[x]);
      if_less(best, score, Floats(y), Floats::load(&best_row_[x])).store(&best_row_[x]);
      maximum(best, score).store(&best_[x]);
    }
  }

  const Index places_, pitch_;
  std::vector<float> rows_, inverse_lengths_, best_, best_row_;
};

// Bilinearly, with the borders repeated.
float sample(const float* image, const GreyPair& pair, double y, double x) {
  y = clamp<double>(y, 0, pair.height - 1), x = clamp<double>(x, 0, pair.width - 1);
  const Index row = y, column = x, right = column + 1 < pair.width;
  const float *upper = image + row * pair.width + column, across = x - column;
  const float* lower = upper + (row + 1 < pair.height) * pair.width;
  const float above = upper[0] + across * (upper[right] - upper[0]);
  return above + float(y - row) * (lower[0] + across * (lower[right] - lower[0]) - above);
}

// Moves the second point of (y, x, y, x) by the steps of Lucas and Kanade.
void refine_match(const GreyPair& pair, int pitch, double* points) {
  const auto read = [&](const float* image, double y, double x, float (&patch)[kPatch]) {
    for (int k = 0; k < kPatch; ++k)
      patch[k] =
          sample(image, pair, y + pitch * (k / kSide - kRadius), x + pitch * (k % kSide - kRadius));
  };
  float wanted[kPatch], seen[kPatch], slopes[2][kPatch];
  read(pair.left, points[0], points[1], wanted);
  const float length = standardise(wanted);
  for (int axis = 0; axis < 2; ++axis) {
    const int dy = pitch * (1 - axis), dx = pitch * axis;
    read(pair.left, points[0] + dy, points[1] + dx, slopes[axis]);
    read(pair.left, points[0] - dy, points[1] - dx, seen);
    for (int k = 0; k < kPatch; ++k) slopes[axis][k] -= seen[k];
    const float scale = standardise(slopes[axis]) / (2 * pitch * length);
    for (float& slope : slopes[axis]) slope *= scale;
  }
  const auto dot = [](const float* a, const float* b) {
    double sum = 0;
    for (int k = 0; k < kPatch; ++k) sum += a[k] * b[k];
    return sum;
  };
  const double yy = dot(slopes[0], slopes[0]) + 1e-6, xx = dot(slopes[1], slopes[1]) + 1e-6;
  const double xy = dot(slopes[0], slopes[1]), determinant = maximum(xx * yy - xy * xy, 1e-12);
  for (int step = 0; step < kNewtonSteps; ++step) {
    read(pair.right, points[2], points[3], seen);
    standardise(seen);
    for (int k = 0; k < kPatch; ++k) seen[k] = wanted[k] - seen[k];
    const double down = dot(slopes[0], seen), across = dot(slopes[1], seen);
    points[2] += clamp<double>((xx * down - xy * across) / determinant, -pitch, pitch);
    points[3] += clamp<double>((yy * across - xy * down) / determinant, -pitch, pitch);
  }
}

}  // namespace

// Takes the best corner from each of `cells` cells, `cell` patches wide, in the bands that start at
// `tops`. Writes the centres [band][cell][y, x, y, x] in both pictures. The first two stay as they
// are if the cell has no corner, and the last two if that has no clear match.
LIFTCORE_CPU_KERNEL
search_corners(const GreyPair& pair, const std::int32_t* tops, Index bands, Index cells, Index cell,
               std::int32_t* centres, const Control& control) {
  return Team(control, bands).run(bands, [&](Index band, int) {
    const Index top = tops[band], width = pair.width;
    const std::vector<float> strengths = corner_strengths(pair.left + top * width, width);
    SearchBand search(pair.right + (top - kRowSearch) * width, width);
    for (Index k = 0; k < cells; ++k) {
      const float *first = strengths.data(),
                  *end = first + minimum<Index>((k + 1) * cell, strengths.size());
      const Index x = std::max_element(first + k * cell, end) - first;
      if (!(strengths[x] > kLeastStrength)) continue;
      float patch[kPatch];
      for (int i = 0; i < kPatch; ++i)
        patch[i] = pair.left[(top + i / kSide) * width + x + i % kSide];
      standardise(patch);
      std::int32_t row, column, *const found = centres + 4 * (band * cells + k);
      found[0] = top + kRadius, found[1] = x + kRadius;
      if (search.match(patch, row, column))
        found[2] = top - kRowSearch + row + kRadius, found[3] = column + kRadius;
    }
  });
}

// Refines matches [y, x, y, x], on patches whose points lie `pitch` pixels apart.
LIFTCORE_CPU_KERNEL
refine_corners(const GreyPair& pair, int pitch, Index count, double* points,
               const Control& control) {
  return Team(control, 1 + count / 50).run(count, [&](Index k, int) {
    refine_match(pair, pitch, points + 4 * k);
  });
}

}  // namespace liftcore
