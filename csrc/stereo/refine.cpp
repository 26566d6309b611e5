// From the solver's labelling to a dense disparity map: fill what the views disagree on, move depth
// edges onto colour edges, and average within surfaces.
#include <algorithm>
#include <vector>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

// A larger disparity is nearer.
struct DisparityRange {
  Index lowest, count;
};

// How alike two colours are: about exp(-mean channel difference / scale).
LIFTCORE_INLINE float likeness(const float* a, const float* b, Index plane, float scale) {
  const float distance = std::fabs(a[0] - b[0]) + std::fabs(a[plane] - b[plane]) +
                         std::fabs(a[2 * plane] - b[2 * plane]);
  float power = 1 / (1 + minimum(distance, 767.0f) * (1 / (24 * scale)));
  power *= power, power *= power;
  return power * power;
}

constexpr float kStrictScale = 4, kLooseScale = 14;

class Refiner {
 public:
  Refiner(const Picture& left, DisparityRange range, const std::uint8_t* trusted,
          const float* right_disparity, float* disparity, const Control& control)
      : left_(left),
        height_(left.height),
        width_(left.width),
        range_(range),
        trusted_(trusted),
        right_(right_disparity),
        disparity_(disparity),
        team_(control, left.height),
        spare_(team_, range.count * kRun + 2 * width_),
        next_(height_ * width_) {
    for (int dy = -kFillRadius; dy <= kFillRadius; dy += kFillStep)
      for (int dx = -kFillRadius + (dy & kFillStep) / 2; dx <= kFillRadius; dx += kFillStep)
        fill_samples_.push_back({dy, dx, std::exp(-std::hypot(float(dy), float(dx)) / 15)});
    for (int dy = -kSnapRadius; dy <= kSnapRadius; ++dy)
      for (int dx = -kSnapRadius; dx <= kSnapRadius; ++dx) snap_samples_.push_back({dy, dx, 1});
  }

  bool run() {
    if (!team_.run(height_, [&](Index y, int) { fill_row_from_behind(y); })) return false;
    continue_slopes(1);
    continue_slopes(-1);
    return update([&](Index y, float* out, float* spare) { fill_row_by_colour(y, out, spare); }) &&
           update([&](Index y, float* out, float* spare) { snap_row_to_edges(y, out, spare); }) &&
           update([&](Index y, float* out, float* spare) { average_row(y, out, spare); });
  }

 private:
  static constexpr int kFillRadius = 20, kFillStep = 4, kSnapRadius = 3, kRun = 16;

  static constexpr float kDoubt = 0.7f;

  struct Sample {
    int dy, dx;
    float nearness;
  };

  template <class Rule>
  bool update(Rule rule) {
    const bool finished = team_.run(height_, [&](Index y, int worker) {
      float* out = next_.data() + y * width_;
      std::copy_n(disparity_ + y * width_, width_, out);
      rule(y, out, spare_.of(worker));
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

  // Collects votes[pixel of the run][label] from the `samples` around a run of pixels. A voter's
  // weight is its nearness and its likeness, times `doubt` if it is not trusted.
  void vote(Index y, Index first, const std::vector<Sample>& samples, float scale, float doubt,
            const int* chosen, int count, float* votes) const {
    const Index plane = height_ * width_;
    std::fill_n(votes, range_.count * kRun, 0.0f);
    for (const Sample& sample : samples) {
      if (y + sample.dy < 0 || y + sample.dy >= height_) continue;
      const Index own = y * width_ + first, other = own + sample.dy * width_ + sample.dx;
      const int begin = std::clamp<Index>(-first - sample.dx, 0, kRun);
      const int end = std::clamp<Index>(width_ - first - maximum(sample.dx, 0), begin, kRun);
      float weights[kRun] = {};
      int labels[kRun] = {};
      const auto weigh = [&](int i) LIFTCORE_LAMBDA {
        weights[i] = sample.nearness * (doubt + (1 - doubt) * trusted_[other + i]) *
                     likeness(left_.planes + own + i, left_.planes + other + i, plane, scale);
        labels[i] = label_of(other + i);
      };
      if (end - begin == kRun)
        for (int i = 0; i < kRun; ++i) weigh(i);
      else
        LIFTCORE_FOR (int i = begin; i < end; ++i) weigh(i);
      LIFTCORE_FOR (int n = 0; n < count; ++n)
        votes[chosen[n] * range_.count + labels[chosen[n]]] += weights[chosen[n]];
    }
  }

  // Calls decide(x, votes) for the pixels of a row that are `wanted`.
  template <class Wanted, class Decide>
  void elect(Index y, const std::vector<Sample>& samples, float scale, float doubt, float* votes,
             Wanted wanted, Decide decide) const {
    for (Index first = 0; first < width_; ++first) {
      if (!wanted(first)) continue;
      int chosen[kRun], count = 0;
      for (int i = 0; i < kRun && first + i < width_; ++i)
        if (wanted(first + i)) chosen[count++] = i;
      vote(y, first, samples, scale, doubt, chosen, count, votes);
      for (int n = 0; n < count; ++n) decide(first + chosen[n], votes + chosen[n] * range_.count);
      first += kRun - 1;
    }
  }

  // Trusted pixels of a like colour vote. A disparity at which the other camera would have seen
  // this pixel, but saw something farther away, loses nearly all of its votes.
  void fill_row_by_colour(Index y, float* out, float* spare) const {
    const auto decide = [&](Index x, float* __restrict votes) {
      votes[label_of(y * width_ + x)] += 0.1f;
      const Index first = x - range_.lowest;  // where the lowest disparity is seen
      const float *seen = right_ + y * width_ + first, behind = range_.lowest - 1.0f;
      const int end = std::clamp<Index>(first + 1, 0, range_.count);
      for (int k = std::clamp<Index>(first - width_ + 1, 0, end); k < end; ++k)
        votes[k] *= seen[-k] < behind + k ? 0.02f : 1;
      out[x] = outvoted(out[x], votes, 1.5f);
    };
    const auto doubtful = [&](Index x) { return !trusted_[y * width_ + x]; };
    elect(y, fill_samples_, kStrictScale, 0, spare, doubtful, decide);
  }

  // A weighted median, near depth edges only.
  void snap_row_to_edges(Index y, float* out, float* spare) const {
    float* __restrict lowest = spare + range_.count * kRun, * __restrict highest = lowest + width_;
    std::copy_n(out, width_, lowest);
    std::copy_n(out, width_, highest);
    for_window(y, 2, 1, [&](Index x, Index other) LIFTCORE_LAMBDA {
      lowest[x] = minimum(lowest[x], disparity_[other]);
      highest[x] = maximum(highest[x], disparity_[other]);
    });
    elect(
        y, snap_samples_, kLooseScale, kDoubt, spare,
        [&](Index x) { return highest[x] - lowest[x] > 1.5f; },
        [&](Index x, float* votes) { out[x] = outvoted(out[x], votes, 1.0f); });
  }

  // Each pixel's sub-pixel estimate is noisy; their mean over a surface is not.
  void average_row(Index y, float* out, float* spare) const {
    float* __restrict total = spare, * __restrict moment = spare + width_;
    const float *colours = left_.planes, *disparity = disparity_;
    const std::uint8_t* trusted = trusted_;
    const Index plane = height_ * width_, row = y * width_;
    std::fill_n(spare, 2 * width_, 0.0f);
    for_window(y, 8, 2, [=](Index x, Index other) LIFTCORE_LAMBDA {
      const float offset = disparity[other] - disparity[row + x];
      const float support = (kDoubt + (1 - kDoubt) * trusted[other]) *
                            likeness(colours + row + x, colours + other, plane, kLooseScale);
      const float weight = std::fabs(offset) <= 2 ? support : 0;
      total[x] += weight;
      moment[x] += weight * offset;
    });
    for (Index x = 0; x < width_; ++x) out[x] += moment[x] / total[x];
  }

  // Calls visit(x, other pixel) for each pixel of a row, and every `step`-th pixel around it.
  template <class Visitor>
  LIFTCORE_INLINE void for_window(Index y, Index radius, Index step, Visitor visit) const {
    LIFTCORE_FOR (Index row = y - radius; row <= y + radius; row += step)
      LIFTCORE_FOR (Index dx = -radius; dx <= radius && row >= 0 && row < height_; dx += step) {
        const Index first = row * width_ + dx, end = width_ - maximum<Index>(dx, 0);
#pragma GCC ivdep
        for (Index x = maximum<Index>(-dx, 0); x < end; ++x) visit(x, first + x);
      }
  }

  LIFTCORE_INLINE int label_of(Index pixel) const {
    const float label = disparity_[pixel] - (range_.lowest - 0.5f);
    return static_cast<int>(minimum(maximum(label, 0.0f), range_.count - 1.0f));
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
  const float* const right_;
  float* const disparity_;
  Team team_;
  Scratch<float> spare_;
  std::vector<float> next_;
  std::vector<Sample> fill_samples_, snap_samples_;
};

}  // namespace

// Tells for each pixel whether the other view has its disparity too, to within one. NaN is masked.
LIFTCORE_CPU_KERNEL
compare_views(const float* own, const float* other, Index height, Index width, Index direction,
              std::uint8_t* agreed, const Control&) {
  for (Index y = 0; y < height; ++y, own += width, other += width, agreed += width)
    for (Index x = 0; x < width; ++x) {
      const Index match = own[x] == own[x] ? x + direction * static_cast<Index>(own[x]) : -1;
      agreed[x] = match >= 0 && match < width && std::fabs(other[match] - own[x]) <= 1;
    }
  return true;
}

// Makes `disparity` dense and smooth within surfaces. Pixels that are not `trusted` get new values;
// `right_disparity`, the other view's answer, tells which values they cannot have.
LIFTCORE_CPU_KERNEL
refine_disparity(const Picture& left, Index lowest, Index count, const std::uint8_t* trusted,
                 const float* right_disparity, float* disparity, const Control& control) {
  return Refiner(left, {lowest, count}, trusted, right_disparity, disparity, control).run();
}

}  // namespace liftcore
