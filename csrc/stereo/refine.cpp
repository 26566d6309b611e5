// From the solver's labelling to a dense disparity map: fill what the views disagree on, move depth
// edges onto colour edges, and average within surfaces.
#include <algorithm>
#include <tuple>
#include <vector>

#include "common/pack.hpp"
#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

// A larger disparity is nearer.
struct DisparityRange {
  Index lowest, count;
};

// How alike two colours are: about exp(-mean channel difference / scale).
template <class Read>
LIFTCORE_INLINE auto likeness(Read read, const float* a, const float* b, Index plane, float scale) {
  using V = decltype(read(a));
  const auto apart = [&](Index at)
                         LIFTCORE_LAMBDA { return absolute(read(a + at) - read(b + at)); };
  const V distance = minimum(apart(0) + apart(plane) + apart(2 * plane), V(767));
  V power = V(1) / (V(1) + distance * V(1 / (24 * scale)));
  power = power * power, power = power * power;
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
        spare_(team_, 3 * width_ + 8),
        ballots_(team_, 1),
        votes_(team_, range.count),
        buffer_(height_ * width_),
        next_(buffer_.data()) {
    // The samples lie like the black squares of a chessboard. All of them would gain little.
    for (int dy = -kFillRadius; dy <= kFillRadius; dy += kFillStep)
      for (int dx = -kFillRadius + (dy & kFillStep); dx <= kFillRadius; dx += 2 * kFillStep)
        fill_samples_.push_back({dy, dx, std::exp(-std::hypot(float(dy), float(dx)) / 15)});
    for (int dy = -kSnapRadius; dy <= kSnapRadius; ++dy)
      for (int dx = -kSnapRadius + (~dy & 1); dx <= kSnapRadius; dx += 2)
        snap_samples_.push_back({dy, dx, 1});
  }

  bool run() {
    if (!team_.run(height_, [&](Index y, int) { fill_row_from_behind(y); })) return false;
    continue_slopes(1);
    continue_slopes(-1);
    // An even number of steps leaves the result in the caller's buffer.
    return update([&](Index y, float* out, int worker) { fill_row_by_colour(y, out, worker); }) &&
           update([&](Index y, float* out, int worker) { snap_row_to_edges(y, out, worker); }) &&
           update([&](Index y, float* out, int worker) { average_row(y, 0, out, worker); }) &&
           update([&](Index y, float* out, int worker) { average_row(y, 1, out, worker); });
  }

 private:
  static constexpr int kFillRadius = 20, kFillStep = 4, kSnapRadius = 3, kRun = 16;
  static constexpr int kMostSamples =
      (2 * kFillRadius / kFillStep + 1) * (2 * kFillRadius / kFillStep + 1);

  static constexpr float kDoubt = 0.7f;

  // Votes are whole numbers, whose sums vectorise. This is that of a voter of the same colour.
  static constexpr float kFullVote = 1 << 20;

  using Ints = Pack<int, kLanes>;

  // What the samples around a run of pixels vote for.
  struct Ballots {
    int weights[kMostSamples][kRun], labels[kMostSamples][kRun];
    int lowest[kRun], highest[kRun];  // of the labels
    int count;
  };

  struct Sample {
    int dy, dx;
    float nearness;
  };

  template <class Rule>
  bool update(Rule rule) {
    const bool finished = team_.run(height_, [&](Index y, int worker) {
      float* out = next_ + y * width_;
      std::copy_n(disparity_ + y * width_, width_, out);
      rule(y, out, worker);
    });
    std::swap(disparity_, next_);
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
    std::vector<float> starts(height_), slopes(height_), nearby;
    for (Index y = 0; y < height_; ++y) {
      while (strip[y] < width_ && !trusted_[pixel(y, strip[y])]) ++strip[y];
      if (strip[y] < width_)
        std::tie(starts[y], slopes[y]) =
            surface_line(pixel(y, strip[y]), inwards, width_ - strip[y]);
    }
    for (Index y = 0; y < height_; ++y) {
      if (strip[y] == width_) continue;
      nearby.assign(slopes.begin() + maximum<Index>(y - kRows, 0),
                    slopes.begin() + minimum(y + kRows + 1, height_));
      const auto middle = nearby.begin() + nearby.size() / 2;
      std::nth_element(nearby.begin(), middle, nearby.end());
      for (Index depth = 0; depth < strip[y]; ++depth) {
        disparity_[pixel(y, depth)] =
            std::clamp<float>(starts[y] + *middle * (depth - strip[y]), range_.lowest,
                              range_.lowest + range_.count - 1);
      }
    }
  }

  // The least-squares line through the trusted pixels from `first` to the next depth edge: its
  // value at `first`, whose own match may be cut off by the border, and its slope.
  std::pair<float, float> surface_line(Index first, int direction, Index available) const {
    constexpr Index kLength = 40;
    double count = 0, sum_x = 0, sum_d = 0, sum_xx = 0, sum_xd = 0, last = disparity_[first];
    for (Index x = 0; x < minimum(kLength, available); ++x) {
      const Index pixel = first + x * direction;
      if (!trusted_[pixel]) continue;
      if (std::fabs(disparity_[pixel] - last) > 1.5) break;
      last = disparity_[pixel];
      count += 1, sum_x += x, sum_d += last, sum_xx += x * x, sum_xd += x * last;
    }
    if (3 * count <= kLength) return {disparity_[first], 0};
    const double slope = (count * sum_xd - sum_x * sum_d) / (count * sum_xx - sum_x * sum_x);
    return {(sum_d - slope * sum_x) / count, slope};
  }

  // A voter's weight is its nearness and its likeness, times `doubt` if it is not trusted.
  void vote(Index y, Index first, const std::vector<Sample>& samples, float scale, float doubt,
            Ballots& __restrict ballots) const {
    const Index plane = height_ * width_;
    ballots.count = 0;
    const float *const colours = left_.planes, *const disparity = disparity_;
    const float origin = range_.lowest - 0.5f, last = range_.count - 1;
    for (const Sample& sample : samples) {
      if (y + sample.dy < 0 || y + sample.dy >= height_) continue;
      const Index own = y * width_ + first, other = own + sample.dy * width_ + sample.dx;
      const int begin = std::clamp<Index>(-first - sample.dx, 0, kRun);
      const int end = std::clamp<Index>(width_ - first - maximum(sample.dx, 0), begin, kRun);
      int *const weights = ballots.weights[ballots.count], *const labels =
                                                               ballots.labels[ballots.count];
      const auto weigh = [&](auto lanes, int i) LIFTCORE_LAMBDA {
        using Floats = Pack<float, lanes.value>;
        const auto read = [](const float* from) LIFTCORE_LAMBDA { return Floats::load(from); };
        std::int32_t trusted[lanes.value];
        Pack<int, lanes.value>::load(trusted_ + other + i).store(trusted);
        const Floats trust = Floats(doubt) + Floats(1 - doubt) * Floats::load(trusted);
        const Floats alike = likeness(read, colours + own + i, colours + other + i, plane, scale);
        (Floats(kFullVote * sample.nearness) * trust * alike).store(weights + i);
        clamp(read(disparity + other + i) - Floats(origin), Floats(0), Floats(last))
            .store(labels + i);
      };
      if (end - begin == kRun) {
        LIFTCORE_UNROLL
        for (int i = 0; i < kRun; i += kLanes) weigh(Constant<kLanes>(), i);
      } else {
        std::fill_n(weights, kRun, 0), std::fill_n(labels, kRun, 0);
        LIFTCORE_FOR (int i = begin; i < end; ++i) weigh(Constant<1>(), i);
      }
      ++ballots.count;
    }
    for (int i = 0; i < kRun; i += kLanes) {
      Ints lowest(range_.count), highest(0);
      for (int n = 0; n < ballots.count; ++n) {
        const Ints labels = Ints::load(ballots.labels[n] + i);
        lowest = minimum(lowest, labels), highest = maximum(highest, labels);
      }
      lowest.store(ballots.lowest + i), highest.store(ballots.highest + i);
    }
  }

  // Adds up the votes for the pixel `i` of a run, and returns their median. `adjust` may change the
  // votes from its first label to before its second, among which is `own`.
  template <class Adjust>
  LIFTCORE_INLINE float median_vote(const Ballots& ballots, int i, int own, int* __restrict votes,
                                    Adjust adjust) const {
    const int first = minimum(ballots.lowest[i], own), end = maximum(ballots.highest[i], own) + 1;
    std::fill(votes + first, votes + end, 0);
    LIFTCORE_UNROLL
    for (int n = 0; n < ballots.count; ++n) votes[ballots.labels[n][i]] += ballots.weights[n][i];
    adjust(votes, first, end);
    int total = 0, median = first;
    for (int k = first; k < end; ++k) total += votes[k];
    for (int below = votes[first]; below <= total / 2 && median + 1 < end;)
      below += votes[++median];
    return range_.lowest + median;
  }

  // Trusted pixels of a like colour vote. A disparity at which the other camera would have seen
  // this pixel, but saw something farther away, loses nearly all of its votes.
  void fill_row_by_colour(Index y, float* out, int worker) {
    Ballots& ballots = *ballots_.of(worker);
    const std::uint8_t* trusted = trusted_ + y * width_;
    for (Index first = 0; first < width_; first += trusted[first] ? 1 : kRun) {
      if (trusted[first]) continue;
      vote(y, first, fill_samples_, kStrictScale, 0, ballots);
      for (Index x = first; x < minimum(first + kRun, width_); ++x) {
        if (trusted[x]) continue;
        const int own = label_of(y * width_ + x);
        const auto adjust = [&](int* votes, Index lowest, Index beyond) LIFTCORE_LAMBDA {
          votes[own] += kFullVote / 20;
          const Index match = x - range_.lowest;  // of the lowest disparity
          const float *seen = right_ + y * width_ + match, behind = range_.lowest - 1.0f;
          const int end = std::clamp(match + 1, lowest, beyond);
          for (int k = std::clamp<Index>(match - width_ + 1, lowest, end); k < end; ++k)
            votes[k] = seen[-k] < behind + k ? (votes[k] >> 6) + (votes[k] >> 8) : votes[k];
        };
        const float winner = median_vote(ballots, x - first, own, votes_.of(worker), adjust);
        if (std::fabs(winner - out[x]) > 1.5f) out[x] = winner;
      }
    }
  }

  // A weighted median, near depth edges only. A pixel within 1 of it keeps its fraction.
  void snap_row_to_edges(Index y, float* out, int worker) {
    // The extremes of each column of the window, with the borders repeated, and then their spread.
    const Index width = width_;
    float* __restrict const lowest = spare_.of(worker) + 2, * __restrict const highest = lowest + width + 4, * __restrict const spread = highest + width + 2;
    std::copy_n(out, width, lowest), std::copy_n(out, width, highest);
    for_window(y, 2, 0, 1, [=, disparity = disparity_](Index x, Index other) LIFTCORE_LAMBDA {
      lowest[x] = minimum(lowest[x], disparity[other]);
      highest[x] = maximum(highest[x], disparity[other]);
    });
    for (float* line : {lowest, highest})
      line[-2] = line[-1] = line[0], line[width + 1] = line[width] = line[width - 1];
    for (Index x = 0; x < width; ++x) {
      float low = lowest[x], high = highest[x];
      LIFTCORE_UNROLL
      for (int dx = -2; dx <= 2; ++dx)
        low = minimum(low, lowest[x + dx]), high = maximum(high, highest[x + dx]);
      spread[x] = high - low;
    }
    const auto at_edge = [&](Index x) { return spread[x] > 1.5f; };
    Ballots& ballots = *ballots_.of(worker);
    for (Index first = 0; first < width_; first += at_edge(first) ? kRun : 1) {
      if (!at_edge(first)) continue;
      vote(y, first, snap_samples_, kLooseScale, kDoubt, ballots);
      // Few pixels are outvoted, which is quicker to tell than by what.
      const int count = minimum<Index>(kRun, width_ - first);
      int least[kRun] = {}, most[kRun] = {}, margins[kRun];
      for (int i = 0; i < count; ++i) {
        const float place = out[first + i] - range_.lowest;
        least[i] = std::ceil(place - 1), most[i] = std::floor(place + 1);
      }
      for (int i = 0; i < kRun; i += kLanes) {
        Ints total(0), under(0), over(0);
        for (int n = 0; n < ballots.count; ++n) {
          const Ints weight = Ints::load(ballots.weights[n] + i),
                     label = Ints::load(ballots.labels[n] + i);
          total = total + weight;
          under = under + if_less(label, Ints::load(least + i), weight, Ints(0));
          over = over + if_less(Ints::load(most + i), label, weight, Ints(0));
        }
        (maximum(under, over) - (total >> 1)).store(margins + i);
      }
      for (int i = 0; i < count; ++i)
        if (margins[i] > 0 && at_edge(first + i))
          out[first + i] =
              median_vote(ballots, i, ballots.lowest[i], votes_.of(worker), [](auto...) {});
    }
  }

  // Each pixel's sub-pixel estimate is noisy; their mean over a surface is not. It is taken along
  // one axis at a time.
  void average_row(Index y, int axis, float* out, int worker) {
    float* __restrict total = spare_.of(worker), * __restrict moment = total + width_;
    const float *colours = left_.planes, *disparity = disparity_;
    const std::uint8_t* trusted = trusted_;
    const Index plane = height_ * width_, row = y * width_;
    std::fill_n(total, width_, 0.0f), std::fill_n(moment, width_, 0.0f);
    for_window(y, 8 * axis, 8 - 8 * axis, 2, [=](Index x, Index other) LIFTCORE_LAMBDA {
      const float offset = disparity[other] - disparity[row + x];
      const float support = (kDoubt + (1 - kDoubt) * trusted[other]) *
                            likeness([](const float* from) { return *from; }, colours + row + x,
                                     colours + other, plane, kLooseScale);
      const float weight = std::fabs(offset) <= 2 ? support : 0;
      total[x] += weight;
      moment[x] += weight * offset;
    });
    for (Index x = 0; x < width_; ++x) out[x] += moment[x] / total[x];
  }

  // Calls visit(x, other pixel) for each pixel of a row, and every `step`-th pixel around it.
  template <class Visitor>
  LIFTCORE_INLINE void for_window(Index y, Index down, Index across, Index step,
                                  Visitor visit) const {
    LIFTCORE_FOR (Index row = y - down; row <= y + down; row += step)
      LIFTCORE_FOR (Index dx = -across; dx <= across && row >= 0 && row < height_; dx += step) {
        const Index first = row * width_ + dx, end = width_ - maximum<Index>(dx, 0);
#pragma GCC ivdep
        for (Index x = maximum<Index>(-dx, 0); x < end; ++x) visit(x, first + x);
      }
  }

  LIFTCORE_INLINE int label_of(Index pixel) const {
    const float label = disparity_[pixel] - (range_.lowest - 0.5f);
    return static_cast<int>(minimum(maximum(label, 0.0f), range_.count - 1.0f));
  }

  const Picture left_;
  const Index height_, width_;
  const DisparityRange range_;
  const std::uint8_t* const trusted_;
  const float* const right_;
  float* disparity_;
  Team team_;
  Scratch<float> spare_;
  Scratch<Ballots> ballots_;
  Scratch<int> votes_;
  Zeros<float> buffer_;
  float* next_;
  std::vector<Sample> fill_samples_, snap_samples_;
};

}  // namespace

// Makes `disparity` dense and smooth within surfaces. Pixels that are not `trusted` get new values;
// `right_disparity`, the other view's answer, tells which values they cannot have.
LIFTCORE_CPU_KERNEL
refine_disparity(const Picture& left, Index lowest, Index count, const std::uint8_t* trusted,
                 const float* right_disparity, float* disparity, const Control& control) {
  return Refiner(left, {lowest, count}, trusted, right_disparity, disparity, control).run();
}

}  // namespace liftcore
