// From the solver's labelling to a dense disparity map: fill what the views disagree on, move depth
// edges onto colour edges, and average within surfaces.
#include <algorithm>
#include <array>
#include <vector>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

// A larger disparity is nearer.
struct DisparityRange {
  Index lowest, count;
};

// How alike two colours are: exp(-mean channel difference / scale), from a table.
class RangeKernel {
 public:
  explicit RangeKernel(float scale) {
    for (std::size_t i = 0; i < table_.size(); ++i) table_[i] = std::exp(-(i / 3.0f) / scale);
  }

  LIFTCORE_INLINE float operator()(const Picture& picture, Index a, Index b) const {
    const Index plane = picture.height * picture.width;
    const float *p = picture.planes + a, *q = picture.planes + b;
    const float distance = std::fabs(p[0] - q[0]) + std::fabs(p[plane] - q[plane]) +
                           std::fabs(p[2 * plane] - q[2 * plane]);
    return table_[static_cast<int>(minimum(distance + 0.5f, 767.0f))];
  }

 private:
  std::array<float, 768> table_;
};

class Refiner {
 public:
  Refiner(const Picture& left, DisparityRange range, const std::uint8_t* trusted,
          const std::int32_t* right_disparity, float* disparity, const Control& control)
      : left_(left),
        height_(left.height),
        width_(left.width),
        range_(range),
        trusted_(trusted),
        right_(right_disparity),
        disparity_(disparity),
        team_(control, left.height),
        votes_(team_, range.count),
        next_(height_ * width_) {
    for (int dy = -kFillRadius; dy <= kFillRadius; dy += kFillStep)
      for (int dx = -kFillRadius + (dy & 1); dx <= kFillRadius; dx += kFillStep)
        fill_samples_.push_back({dy, dx, std::exp(-std::hypot(float(dy), float(dx)) / 15)});
  }

  bool run() {
    if (!team_.run(height_, [&](Index y, int) { fill_row_from_behind(y); })) return false;
    continue_slopes(1);
    continue_slopes(-1);
    return update([&](Index y, Index x, float* votes) { return fill_by_colour(y, x, votes); }) &&
           update([&](Index y, Index x, float* votes) { return snap_to_edges(y, x, votes); }) &&
           update([&](Index y, Index x, float*) { return average_on_surface(y, x); });
  }

 private:
  static constexpr int kFillRadius = 21, kFillStep = 3;

  struct Sample {
    int dy, dx;
    float nearness;
  };

  template <class Rule>
  bool update(Rule rule) {
    const bool finished = team_.run(height_, [&](Index y, int worker) {
      for (Index x = 0; x < width_; ++x) next_[y * width_ + x] = rule(y, x, votes_.of(worker));
    });
    if (finished) std::copy(next_.begin(), next_.end(), disparity_);
    return finished;
  }

  // A hidden pixel belongs to the farther of the surfaces on its two sides.
  void fill_row_from_behind(Index y) {
    float* row = disparity_ + y * width_;
    const std::uint8_t* trusted = trusted_ + y * width_;
    for (Index begin = 0, end; begin < width_; begin = end + 1) {
      for (end = begin; end < width_ && !trusted[end];) ++end;
      if (begin == end || (begin == 0 && end == width_)) continue;
      const float before = row[begin > 0 ? begin - 1 : end],
                  after = row[end < width_ ? end : begin - 1];
      std::fill(row + begin, row + end, minimum(before, after));
    }
  }

  // The strip that the other camera cannot see carries on the slope of the surface beside it. One
  // row's slope is noisy, so it takes the median over nearby rows. `inwards` is 1 or -1.
  void continue_slopes(int inwards) {
    constexpr Index kRows = 10;
    const auto pixel = [&](Index y, Index depth) {
      return y * width_ + (inwards > 0 ? depth : width_ - 1 - depth);
    };
    std::vector<Index> strip(height_);
    std::vector<float> slopes(height_), nearby;
    for (Index y = 0; y < height_; ++y) {
      while (strip[y] < width_ && !trusted_[pixel(y, strip[y])]) ++strip[y];
      if (strip[y] < width_)
        slopes[y] = surface_slope(pixel(y, strip[y]), inwards, width_ - strip[y]);
    }
    for (Index y = 0; y < height_; ++y) {
      if (strip[y] == width_) continue;
      nearby.assign(slopes.begin() + maximum<Index>(y - kRows, 0),
                    slopes.begin() + minimum(y + kRows + 1, height_));
      const auto middle = nearby.begin() + nearby.size() / 2;
      std::nth_element(nearby.begin(), middle, nearby.end());
      for (Index depth = 0; depth < strip[y]; ++depth) {
        float& value = disparity_[pixel(y, depth)];
        value = std::clamp<float>(value + *middle * (depth - strip[y]), range_.lowest,
                                  range_.lowest + range_.count - 1);
      }
    }
  }

  // The least-squares slope of the trusted pixels from `first` to the next depth edge.
  float surface_slope(Index first, int direction, Index available) const {
    constexpr Index kLength = 40;
    double count = 0, sum_x = 0, sum_d = 0, sum_xx = 0, sum_xd = 0, last = disparity_[first];
    for (Index x = 0; x < minimum(kLength, available); ++x) {
      const Index pixel = first + x * direction;
      if (!trusted_[pixel]) continue;
      if (std::fabs(disparity_[pixel] - last) > 1.5) break;
      last = disparity_[pixel];
      count += 1, sum_x += x, sum_d += last, sum_xx += x * x, sum_xd += x * last;
    }
    if (3 * count <= kLength) return 0;
    return static_cast<float>((count * sum_xd - sum_x * sum_d) / (count * sum_xx - sum_x * sum_x));
  }

  // Trusted pixels of a like colour vote. A disparity at which the other camera would have seen
  // this pixel, but saw something farther away, loses nearly all of its votes.
  float fill_by_colour(Index y, Index x, float* votes) const {
    const Index pixel = y * width_ + x;
    if (trusted_[pixel]) return disparity_[pixel];
    std::fill_n(votes, range_.count, 0.0f);
    votes[label_of(pixel)] = 0.1f;
    for (const Sample& sample : fill_samples_) {
      const Index other_y = y + sample.dy, other_x = x + sample.dx,
                  other = other_y * width_ + other_x;
      if (other_y < 0 || other_y >= height_ || other_x < 0 || other_x >= width_ || !trusted_[other])
        continue;
      votes[label_of(other)] += sample.nearness * strict_range_(left_, pixel, other);
    }
    for (Index k = 0; k < range_.count; ++k) {
      const Index d = range_.lowest + k, seen_at = x - d;
      if (seen_at >= 0 && seen_at < width_ && right_[y * width_ + seen_at] < d - 1)
        votes[k] *= 0.02f;
    }
    return outvoted(disparity_[pixel], votes, 1.5f);
  }

  // A weighted median, near depth edges only.
  float snap_to_edges(Index y, Index x, float* votes) const {
    const Index pixel = y * width_ + x;
    float lowest = disparity_[pixel], highest = lowest;
    for_window(y, x, 2, 1, [&](Index other) {
      lowest = minimum(lowest, disparity_[other]);
      highest = maximum(highest, disparity_[other]);
    });
    if (highest - lowest <= 1.5f) return disparity_[pixel];
    std::fill_n(votes, range_.count, 0.0f);
    for_window(y, x, 4, 1, [&](Index other) { votes[label_of(other)] += support(pixel, other); });
    return outvoted(disparity_[pixel], votes, 1.0f);
  }

  // Each pixel's sub-pixel estimate is noisy; their mean over a surface is not.
  float average_on_surface(Index y, Index x) const {
    const Index pixel = y * width_ + x;
    const float own = disparity_[pixel];
    float total = 0, moment = 0;
    for_window(y, x, 8, 2, [&](Index other) {
      const float offset = disparity_[other] - own;
      const float weight = std::fabs(offset) <= 2 ? support(pixel, other) : 0;
      total += weight;
      moment += weight * offset;
    });
    return own + moment / total;
  }

  // Visits every `step`-th pixel around (y, x), and that pixel itself.
  template <class Visitor>
  LIFTCORE_INLINE void for_window(Index y, Index x, Index radius, Index step, Visitor visit) const {
    const Index first_x = x - minimum(radius, x / step * step),
                last_x = minimum(x + radius, width_ - 1);
    const Index first_y = y - minimum(radius, y / step * step),
                last_y = minimum(y + radius, height_ - 1);
    for (Index row = first_y; row <= last_y; row += step)
      for (Index column = first_x; column <= last_x; column += step) visit(row * width_ + column);
  }

  LIFTCORE_INLINE float support(Index pixel, Index other) const {
    return (0.7f + 0.3f * trusted_[other]) * loose_range_(left_, pixel, other);
  }

  LIFTCORE_INLINE Index label_of(Index pixel) const {
    return std::clamp<Index>(static_cast<Index>(disparity_[pixel] - range_.lowest + 0.5f), 0,
                             range_.count - 1);
  }

  // The votes' median, unless `value` is within `margin` of it and can keep its fraction.
  float outvoted(float value, const float* votes, float margin) const {
    float total = 0;
    for (Index k = 0; k < range_.count; ++k) total += votes[k];
    Index median = 0;
    for (float below = votes[0]; below <= total / 2 && median + 1 < range_.count;)
      below += votes[++median];
    const float winner = static_cast<float>(range_.lowest + median);
    return std::fabs(winner - value) > margin ? winner : value;
  }

  const Picture left_;
  const Index height_, width_;
  const DisparityRange range_;
  const std::uint8_t* const trusted_;
  const std::int32_t* const right_;
  float* const disparity_;
  Team team_;
  Scratch<float> votes_;
  std::vector<float> next_;
  std::vector<Sample> fill_samples_;
  const RangeKernel strict_range_{5.5f}, loose_range_{15};
};

}  // namespace

// Makes `disparity` dense and smooth within surfaces. Pixels that are not `trusted` get new values;
// `right_disparity`, the other view's answer, tells which values they cannot have.
LIFTCORE_CPU_KERNEL
refine_disparity(const Picture& left, Index lowest, Index count, const std::uint8_t* trusted,
                 const std::int32_t* right_disparity, float* disparity, const Control& control) {
  return Refiner(left, {lowest, count}, trusted, right_disparity, disparity, control).run();
}

}  // namespace liftcore
