// Steps that tasks take on whole planes of an image, where NumPy would be much of a task's time.
#include <algorithm>

#include "common/team.hpp"

namespace liftcore {
namespace {

Index useful_threads(Index values) { return 1 + values / 50000; }

// Mirrors an index at the borders.
Index reflected(Index at, Index length) {
  at = (at % (2 * length) + 2 * length) % (2 * length);
  return at < length ? at : 2 * length - 1 - at;
}

}  // namespace

// Writes three planes with the entries of `table` for an image [pixel][channel] of 1 or 3 channels.
LIFTCORE_CPU_KERNEL
look_up_planes(const std::uint8_t* image, Index height, Index width, Index channels,
               const float* table, float* planes, const Control& control) {
  Team team(control, useful_threads(height * width));
  team.claim_pages(planes, 3 * height * width * sizeof(float));
  return team.run(height, [&](Index y, int) {
    for (Index plane = 0; plane < 3; ++plane) {
      const std::uint8_t* row = image + y * width * channels + plane % channels;
      float* __restrict const out = planes + (plane * height + y) * width;
      for (Index x = 0; x < width; ++x) out[x] = table[row[x * channels]];
    }
  });
}

// Writes the means of square blocks of `count` planes, without the incomplete ones.
LIFTCORE_CPU_KERNEL
reduce_planes(const float* planes, Index count, Index height, Index width, Index factor,
              float* reduced, const Control& control) {
  const Index rows = height / factor, columns = width / factor;
  Team team(control, useful_threads(count * height * width));
  Scratch<float> lines(team, width);
  return team.run(count * rows, [&](Index job, int worker) {
    const float* first = planes + (job / rows * height + job % rows * factor) * width;
    float* __restrict const line = lines.of(worker);
    std::copy_n(first, width, line);
    for (Index row = 1; row < factor; ++row)
      for (Index x = 0; x < width; ++x) line[x] += first[row * width + x];
    for (Index x = 0; x < columns; ++x) {
      float sum = 0;
      LIFTCORE_FOR (Index k = 0; k < factor; ++k) sum += line[x * factor + k];
      reduced[job * columns + x] = sum / (factor * factor);
    }
  });
}

// Writes the means over square windows of `count` planes, which are mirrored at their borders.
LIFTCORE_CPU_KERNEL
average_windows(const float* planes, Index count, Index height, Index width, Index radius,
                float* means, const Control& control) {
  Team team(control, useful_threads(count * height * width));
  Scratch<float> lines(team, width + 2 * radius);
  const float share = 1.0f / ((2 * radius + 1) * (2 * radius + 1));
  return team.run(count * height, [&](Index job, int worker) {
    float* __restrict const line = lines.of(worker) + radius;
    float* __restrict const out = means + job * width;
    const Index y = job % height, end = width;
    std::fill_n(line, end, 0.0f), std::fill_n(out, end, 0.0f);
    for (Index dy = -radius; dy <= radius; ++dy) {
      const float* row = planes + (job - y + reflected(y + dy, height)) * end;
      for (Index x = 0; x < end; ++x) line[x] += row[x];
    }
    for (Index k = 0; k < radius; ++k)
      line[-1 - k] = line[reflected(-1 - k, end)], line[end + k] = line[reflected(end + k, end)];
    for (Index dx = -radius; dx <= radius; ++dx)
      for (Index x = 0; x < end; ++x) out[x] += share * line[x + dx];
  });
}

}  // namespace liftcore
