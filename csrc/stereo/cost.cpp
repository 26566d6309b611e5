// The stereo matching cost on the CPU.
#include <algorithm>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

// The features of one row, as separate arrays so that loops over them vectorise.
class FeatureRow {
 public:
  static Index floats(Index width) { return kFields * width + 2 * kWindow * kPitch; }

  FeatureRow(const Picture& picture, Index y, bool reversed, float* memory)
      : width_(picture.width), values_(memory) {
    for (int plane = kRed; plane <= kBlue; ++plane)
      std::copy_n(picture.row(plane, y), width_, values_ + plane * width_);
    for (Index first = 0; first < width_; first += kSpan)
      describe_span(picture, y, first, memory + kFields * width_);
    for (Index x = 0; picture.known && x < width_; ++x)
      bits(0)[x] |= picture.known[y * width_ + x] ? 0 : kMasked;
    for (int field = 0; reversed && field < 5; ++field)
      std::reverse(values_ + field * width_, values_ + (field + 1) * width_);
    for (int field = 0; reversed && field < 3; ++field)
      std::reverse(bits(field), bits(field) + width_);
  }

  LIFTCORE_INLINE Features operator[](Index x) const {
    const float* at = values_ + x;
    return {at[0],          at[width_], at[2 * width_], at[3 * width_],
            at[4 * width_], bits(0)[x], bits(1)[x],     bits(2)[x]};
  }

 private:
  static constexpr int kFields = 8, kWindow = 2 * kWindowRadius + 1, kSpan = 128,
                       kPitch = kSpan + 2 * kWindowRadius;

  LIFTCORE_INLINE std::uint32_t* bits(int field) const {
    return reinterpret_cast<std::uint32_t*>(values_ + (5 + field) * width_);
  }

  // Copies the windows of some pixels first, so that all offsets are constants.
  void describe_span(const Picture& picture, Index y, Index first, float* __restrict windows) {
    const Index count = minimum<Index>(kSpan, width_ - first), left = first - kWindowRadius;
    const Index begin = maximum<Index>(left, 0), end = minimum(left + kPitch, width_);
    for (int line = 0; line < 2 * kWindow; ++line) {
      const float* row = picture.row(kGrey + line / kWindow, y + line % kWindow - kWindowRadius);
      float* copy = windows + line * kPitch;
      std::fill(copy, copy + (begin - left), row[0]);
      std::fill(std::copy(row + begin, row + end, copy + (begin - left)), copy + kPitch,
                row[end - 1]);
    }
    const float* centres = windows + kWindowRadius * kPitch + kWindowRadius;
    float gradients[2][kSpan];
    std::uint32_t codes[3][kSpan];
    for (int x = 0; x < kSpan; ++x) {
      Features found;
      describe_window([&](int dy, int dx) LIFTCORE_LAMBDA { return centres[dy * kPitch + x + dx]; },
                      [&](int dy, int dx)
                          LIFTCORE_LAMBDA { return centres[(kWindow + dy) * kPitch + x + dx]; },
                      found);
      gradients[0][x] = found.gradient, gradients[1][x] = found.smooth_gradient;
      codes[0][x] = found.census, codes[1][x] = found.wide_census, codes[2][x] = found.alike;
    }
    for (int field = 0; field < 2; ++field)
      std::copy_n(gradients[field], count, values_ + (3 + field) * width_ + first);
    for (int field = 0; field < 3; ++field) std::copy_n(codes[field], count, bits(field) + first);
  }

  Index width_;
  float* values_;
};

// Whole vectors of costs are made, so rows and columns are followed by this many spare numbers.
constexpr Index kSpare = 16;

// Writes the cost of each disparity of a pixel. The lowest one meets `other[first]`.
void fill_column(const Features own, const FeatureRow other, Index first, Index width,
                 const Search search, float hint, float* __restrict cost) {
  const int count = static_cast<int>(search.count);
  const int begin = std::clamp<Index>(-first, 0, count),
            end = std::clamp<Index>(width - first, begin, count);
  const float wide_bit = wide_bit_cost(own);
  std::fill(cost, cost + begin, kUnseenCost);
  for (Index k = begin, stop = begin + divide_up(end - begin, kSpare) * kSpare; k < stop; ++k)
    cost[k] = matching_cost(own, wide_bit, other[first + k]);
  std::fill(cost + end, cost + count, kUnseenCost);
  const float likely = hint - static_cast<float>(search.lowest);
  for (int k = 0; hint == hint && k < divide_up(count, kSpare) * kSpare; ++k)
    cost[k] += search.against_hint(static_cast<float>(k), likely);
}

// Calls visit(y, own features, other features, spare floats) for some rows. The other picture's
// row runs the same way as the disparities.
template <class Visitor>
bool for_rows(const Picture& own, const Picture& other, const Search& search, Index first_row,
              Index rows, Team& team, Visitor visit) {
  const Index row_floats = FeatureRow::floats(own.width);
  Scratch<float> memory(team, 2 * row_floats + search.labels + 2 * kSpare);
  return team.run(rows, [&](Index row, int worker) {
    float* floats = memory.of(worker);
    const Index y = first_row + row;
    visit(y, FeatureRow(own, y, false, floats),
          FeatureRow(other, y, search.direction < 0, floats + row_floats), floats + 2 * row_floats);
  });
}

LIFTCORE_INLINE Index lowest_match(const Search& search, Index x, Index width) {
  return (search.direction < 0 ? width - 1 - x : x) + search.lowest;
}

}  // namespace

// Writes cost[y - first_row][x][label].
LIFTCORE_CPU_KERNEL
fill_stereo_cost(const Picture& own, const Picture& other, const Search& search, Index first_row,
                 Index rows, float* cost, const Control& control) {
  const Index width = own.width, labels = search.labels;
  Team team(control, rows);
  team.claim_pages(cost, rows * width * labels * sizeof(float));
  const auto fill_row = [&](Index y, const FeatureRow& here, const FeatureRow& there,
                            float* column) {
    for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel) {
      fill_column(here[x], there, lowest_match(search, x, width), width, search,
                  search.hint ? search.hint[pixel] : NAN, column);
      std::fill(column + search.count, column + labels, kForbiddenCost);
      std::rotate_copy(column, column + (search.shift ? search.shift[pixel] : 0), column + labels,
                       cost + (pixel - first_row * width) * labels);
    }
  };
  return for_rows(own, other, search, first_row, rows, team, fill_row);
}

// Adds a fraction to each whole `disparity`, by fitting a V, the shape of absolute differences, to
// the matching costs around it.
LIFTCORE_CPU_KERNEL
add_fractions(const Picture& own, const Picture& other, const Search& search, float* disparity,
              const Control& control) {
  const Index width = own.width;
  Team team(control, own.height);
  const auto fit_row = [&](Index y, const FeatureRow& here, const FeatureRow& there, float*) {
    for (Index x = 0; x < width; ++x) {
      float& value = disparity[y * width + x];
      const Index k = static_cast<Index>(value) - search.lowest;
      const Index match = lowest_match(search, x, width) + k;
      if (k < 1 || k + 1 >= search.count || match < 1 || match + 1 >= width) continue;
      const Features features = here[x];
      float costs[4];
      for (int by = 0; by < 4; ++by)
        costs[by] = matching_cost(features, wide_bit_cost(features), there[match + by - 1]);
      const float rise = maximum(maximum(costs[0], costs[2]) - costs[1], 1e-3f);
      value += std::clamp((costs[0] - costs[2]) / (2 * rise), -0.5f, 0.5f);
    }
  };
  return for_rows(own, other, search, 0, own.height, team, fit_row);
}

}  // namespace liftcore
