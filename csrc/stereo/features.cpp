// What the matching cost reads of each pixel of a picture, on the CPU.
#include <algorithm>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

constexpr int kWindow = 2 * kWindowRadius + 1, kSpan = 128, kPitch = kSpan + 2 * kWindowRadius;

// Copies the windows of some pixels first, so that all offsets are constants.
void describe_span(const Picture& picture, Index y, Index first, std::uint32_t* row_features) {
  const Index width = picture.width, count = minimum<Index>(kSpan, width - first);
  const Index left = first - kWindowRadius;
  const Index begin = maximum<Index>(left, 0), end = minimum(left + kPitch, width);
  float windows[2 * kWindow * kPitch];
  for (int line = 0; line < 2 * kWindow; ++line) {
    const float* row = picture.row(kGrey + line / kWindow, y + line % kWindow - kWindowRadius);
    float* copy = windows + line * kPitch;
    std::fill(copy, copy + (begin - left), row[0]);
    std::fill(std::copy(row + begin, row + end, copy + (begin - left)), copy + kPitch,
              row[end - 1]);
  }
  const float* centres = windows + kWindowRadius * kPitch + kWindowRadius;
  std::uint32_t words[kFeatureWords][kSpan];
  for (int x = 0; x < kSpan; ++x) {
    Features found;
    describe_window([&](int dy, int dx) LIFTCORE_LAMBDA { return centres[dy * kPitch + x + dx]; },
                    [&](int dy, int dx)
                        LIFTCORE_LAMBDA { return centres[(kWindow + dy) * kPitch + x + dx]; },
                    found);
    words[kCensus][x] = found.census, words[kWideCensus][x] = found.wide_census;
    words[kAlike][x] = found.alike, words[kGradients][x] = found.gradients;
  }
  const float *red = picture.row(kRed, y) + first, *green = picture.row(kGreen, y) + first,
              *blue = picture.row(kBlue, y) + first;
  for (Index x = 0; x < count; ++x) words[kColours][x] = colour_bytes(red[x], green[x], blue[x]);
  for (Index x = 0; picture.known && x < count; ++x)
    words[kCensus][x] |= picture.known[y * width + first + x] ? 0 : kMasked;
  for (int word = 0; word < kFeatureWords; ++word)
    std::copy_n(words[word], count, row_features + word * width + first);
}

}  // namespace

// Writes features[y - first_row][word][x], so that loops along a row vectorise.
LIFTCORE_CPU_KERNEL
describe_picture(const Picture& picture, Index first_row, Index rows, std::uint32_t* features,
                 const Control& control) {
  Team team(control, 1 + rows * picture.width / 10000);
  team.claim_pages(features, rows * picture.width * sizeof(Features));
  return team.run(rows, [&](Index row, int) {
    for (Index first = 0; first < picture.width; first += kSpan)
      describe_span(picture, first_row + row, first,
                    features + row * kFeatureWords * picture.width);
  });
}

}  // namespace liftcore
