// Prepares the pictures of a stereo pair for matching.
#include <algorithm>

#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {

// Resamples the colours of `picture` into `corrected`, by a cubic spline along y. `offsets` says
// how far below a pixel its source lies, at the four corners. `exposure` has for each channel an
// offset, a gain, and the gain's change across the picture and down it.
LIFTCORE_CPU_KERNEL
correct_picture(const Picture& picture, const float* offsets, const float* exposure,
                float* corrected, const Control& control) {
  const Index height = picture.height, width = picture.width;
  Team team(control, 1 + height * width / 50000);
  return team.run(height, [&](Index y, int) {
    const float down = float(y) / maximum<Index>(height - 1, 1);
    const float first = offsets[0] + (offsets[2] - offsets[0]) * down;
    const float last = offsets[1] + (offsets[3] - offsets[1]) * down;
    const float slope = (last - first) / maximum<Index>(width - 1, 1), per_column = 1.0f / width;
    // Along a run of columns the sources lie between the same two rows.
    for (int begin = 0, end; begin < width; begin = end) {
      const float whole = std::floor(first + slope * begin);
      for (end = begin + 1; end < width && std::floor(first + slope * end) == whole;) ++end;
      for (int plane = kRed; plane <= kBlue; ++plane) {
        const Index source = y + static_cast<Index>(whole);
        const float *a = picture.row(plane, source - 1), *b = picture.row(plane, source),
                    *c = picture.row(plane, source + 1), *d = picture.row(plane, source + 2);
        const float* fit = exposure + 4 * plane;
        const float offset = fit[0], across = fit[2];
        const float gain = fit[1] - across / 2 + fit[3] * (float(y) / height - 0.5f);
        float* __restrict out = corrected + (plane * height + y) * width;
        for (int x = begin; x < end; ++x) {
          const float t = first + slope * x - whole;
          const float cubic = 3 * (b[x] - c[x]) + d[x] - a[x];
          const float square = 2 * a[x] - 5 * b[x] + 4 * c[x] - d[x];
          const float value = b[x] + t / 2 * (c[x] - a[x] + t * (square + t * cubic));
          out[x] = offset + value * (gain + across * (x * per_column));
        }
      }
    }
  });
}

// Fills the two grey planes from the colours. The smoothing is binomial, over five by five pixels.
LIFTCORE_CPU_KERNEL
add_grey_planes(float* planes, Index height, Index width, const Control& control) {
  const Picture picture{planes, nullptr, height, width};
  Team team(control, 1 + height * width / 50000);
  Scratch<float> lines(team, width + 4);
  const auto average = [&](Index y, int) {
    const float *red = picture.row(kRed, y), *green = picture.row(kGreen, y),
                *blue = picture.row(kBlue, y);
    float* __restrict grey = planes + (kGrey * height + y) * width;
    for (Index x = 0; x < width; ++x) grey[x] = (red[x] + green[x] + blue[x]) * (1.0f / 3);
  };
  const auto smooth = [&](Index y, int worker) {
    const auto grey = [&](int dy) { return picture.row(kGrey, y + dy); };
    const float *a = grey(-2), *b = grey(-1), *c = grey(0), *d = grey(1), *e = grey(2);
    float* __restrict line = lines.of(worker) + 2;
    for (Index x = 0; x < width; ++x) line[x] = a[x] + e[x] + 4 * (b[x] + d[x]) + 6 * c[x];
    line[-2] = line[-1] = line[0], line[width + 1] = line[width] = line[width - 1];
    float* __restrict out = planes + (kSmooth * height + y) * width;
    for (Index x = 0; x < width; ++x)
      out[x] = (line[x - 2] + line[x + 2] + 4 * (line[x - 1] + line[x + 1]) + 6 * line[x]) / 256;
  };
  return team.run(height, average) && team.run(height, smooth);
}

// Gives each edge, along y and then along x, the entry of `table` for its contrast: the largest
// difference of a channel, in quarters of a level and at most 255. Edges off the picture get 0.
LIFTCORE_CPU_KERNEL
weigh_edges(const Picture& picture, const std::uint8_t* table, std::uint8_t* weights,
            const Control& control) {
  const Index height = picture.height, width = picture.width;
  return Team(control, 1 + height * width / 20000).run(height, [&](Index y, int) {
    const float *red = picture.row(kRed, y), *green = picture.row(kGreen, y),
                *blue = picture.row(kBlue, y);
    for (int axis = 0; axis < 2; ++axis) {
      const Index next = axis ? 1 : width, count = axis ? width - 1 : width * (y + 1 < height);
      std::uint8_t* __restrict const row = weights + (axis * height + y) * width;
      for (Index x = 0; x < count; ++x) {
        const auto across = [&](const float* values) {
          return std::fabs(values[x + next] - values[x]);
        };
        const float contrast = maximum(maximum(across(red), across(green)), across(blue));
        row[x] = static_cast<int>(minimum(4 * contrast + 0.5f, 255.0f));
      }
      for (Index x = 0; x < width; ++x) row[x] = x < count ? table[row[x]] : 0;
    }
  });
}

}  // namespace liftcore
