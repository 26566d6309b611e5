// Into the messages in bytes, from the user's problem or a finer grid; and on into wider ones.
#include "lifting/byte_messages.hpp"
#include "lifting/messages.hpp"

namespace liftcore {

// Fills `edges`, and `cost` with the costs above the least ones unless that is null. All is rounded
// down, so that bounds carry over to the real problem.
LIFTCORE_CPU_KERNEL
load_bytes(const Problem& problem, const MessageScale& scale, const ByteMessages& messages,
           std::uint8_t* cost, const Control& control) {
  const Index width = messages.width, labels = problem.labels;
  const double per_unit = 1 / scale.unit, per_cost = per_unit / messages.cost_scale;
  return Team(control, useful_threads(problem)).run(messages.height, [&](Index y, int) {
    const Problem own = problem;
    for (int axis = 0; axis < 2; ++axis) {
      const double step = minimum(scale.step * own.inverse_spacing[axis], own.limit) * per_unit;
      const double jump = minimum(own.limit, scale.step * own.inverse_spacing[axis] * (labels - 1));
      Byte* edge = edges_at(messages, y * width);
      for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel, edge += kEdgeBytes) {
        const bool exists = own.inside(pixel) && own.has_next(pixel, axis ? y : x, axis);
        const double weight = exists ? own.pixel_weight(pixel, axis) : 0;
        edge[kStepX + axis] = static_cast<int>(minimum(weight * step, 255.0));
        edge[kJumpX + axis] = static_cast<int>(minimum(weight * jump * per_unit, 255.0));
      }
    }
    for (Index pixel = y * width; cost && pixel < (y + 1) * width; ++pixel) {
      Byte* __restrict const column = cost + pixel * labels;
      const double least = own.least[pixel], factor = per_cost;
      if (!own.inside(pixel)) {
        std::memset(column, 0, labels);
        continue;
      }
      with_cost(own, [&](auto given) LIFTCORE_LAMBDA {
        const auto* __restrict const from = given + pixel * labels;
        if constexpr (std::is_integral_v<std::decay_t<decltype(*from)>>)
          if (factor >= 1 && factor < 1 + 1e-9) {  // whole numbers need no rounding
            for (int l = 0, count = labels, lowest = least; l < count; ++l)
              column[l] = minimum(from[l] - lowest, 255);
            return;
          }
        for (Index l = 0, count = labels; l < count; ++l)
          column[l] = static_cast<int>(minimum((from[l] - least) * factor, 255.0));
      });
    }
  });
}

// A block of the coarse grid gets half the sum of its pixels' costs, and of the edges to the next
// block. If its `cost_scale` is twice the fine one, its bytes are the costs' mean.
LIFTCORE_CPU_KERNEL
pool_bytes(const ByteMessages& fine, const ByteMessages& coarse, std::uint8_t* cost,
           const Control& control) {
  const Index labels = fine.labels;
  const bool halves = coarse.cost_scale > fine.cost_scale;
  return Team(control, 1 + fine.width * fine.height / 8000).run(coarse.height, [&](Index y, int) {
    for (Index x = 0; x < coarse.width; ++x) {
      const Index right = 2 * x + 1 < fine.width, down = (2 * y + 1 < fine.height) * fine.width;
      const Index first = 2 * (y * fine.width + x), block = y * coarse.width + x;
      const Byte *a = fine.cost + first * labels, *b = a + right * labels, *c = a + down * labels,
                 *d = c + right * labels;
      Byte* const pooled = cost + block * labels;
      const auto pool = [&](Index l) LIFTCORE_LAMBDA {
        const Bytes upper = mean_of(load_lanes(a + l), load_lanes(b + l));
        const Bytes lower = ~mean_of(~load_lanes(c + l), ~load_lanes(d + l));
        store_lanes(pooled + l, halves ? mean_of(upper, lower) : saturated_sum(upper, lower));
      };
      for (Index l = 0; labels >= kByteLanes && l < labels; l += kByteLanes)
        pool(minimum(l, labels - kByteLanes));
      for (Index l = 0; labels < kByteLanes && l < labels; ++l) {
        const int sum = (a[l] + b[l] + 1) / 2 + (c[l] + d[l]) / 2;
        pooled[l] = halves ? (sum + 1) / 2 : minimum(sum, 255);
      }
      for (int part = 0; part < kEdgeBytes; ++part)
        edges_at(coarse, block)[part] = (edges_at(fine, first + (part % 2 ? down : right))[part] +
                                         edges_at(fine, first + right + down)[part]) /
                                        2;
    }
  });
}

// Gives 16-bit messages those of the last rounding in bytes. `factor` is the ratio of the units.
LIFTCORE_CPU_KERNEL
widen_bytes(const ByteMessages& bytes, const Problem& problem, const Messages& wide, double factor,
            const Control& control) {
  const Bands bands(problem, wide.lanes);
  const Index levels = bytes.labels - 1, lanes = wide.lanes;
  const float most = wide.scale.limit, times = factor;
  return Team(control, useful_threads(problem)).run(bands.count, [&](Index band, int) {
    for (Index x = 0; x < bytes.width; ++x)
      for (Index lane = 0; lane < minimum(lanes, bytes.height - band * lanes); ++lane) {
        const Index pixel = (band * lanes + lane) * bytes.width + x;
        const Index first = (bands.tile(band, x + 1 + lane) + 1) * levels * lanes + lane;
        const Byte *down = bytes.arrived + pixel * bytes.stride,
                   *split = bytes.splits + pixel * bytes.stride;
        for (int axis = 0; axis < 2; ++axis) {
          std::int16_t* const out = static_cast<std::int16_t*>(wide.current[axis]) + first;
          for (Index k = 0; k < levels && edges_at(bytes, pixel)[kJumpX + axis]; ++k) {
            const int rise = down[k] - down[k + 1] + (axis ? 0 : 2 * (split[k] - split[k + 1]));
            out[k * lanes] = clamp(rise * times, -most, most);
          }
        }
      }
  });
}

}  // namespace liftcore
