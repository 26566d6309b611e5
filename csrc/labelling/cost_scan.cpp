// The first pass over a cost volume.
#include <cstring>
#include <limits>
#include <type_traits>

#include "common/byte_lanes.hpp"
#include "common/team.hpp"
#include "labelling/problem.hpp"

namespace liftcore {
namespace {

constexpr Index kCellsPerJob = 1 << 16;

// Maps a number to an integer of the same order, which the compiler will vectorise a minimum over.
template <class Cost>
LIFTCORE_INLINE auto ordered(Cost cost) {
  if constexpr (std::is_integral_v<Cost>) {
    return static_cast<std::int32_t>(cost);
  } else {
    std::conditional_t<sizeof(Cost) == 4, std::int32_t, std::int64_t> bits;
    std::memcpy(&bits, &cost, sizeof(bits));
    return bits ^ ((bits >> (8 * sizeof(bits) - 1)) & std::numeric_limits<decltype(bits)>::max());
  }
}

template <class Cost>
LIFTCORE_INLINE std::uint64_t scan_pixel(const Cost* cost, Index labels, double& least,
                                         std::int32_t& cheapest) {
  using Key = decltype(ordered(Cost()));
  using Hash = std::make_unsigned_t<Key>;
  const Key count = static_cast<Key>(labels);
  Key lowest = std::numeric_limits<Key>::max(), first = count, any_nan = 0;
  Hash hash = 0;
  for (Key l = 0; l < count; ++l) {
    const Key key = ordered(cost[l]);
    lowest = minimum(lowest, key);
    any_nan |= cost[l] != cost[l];
    // Round numbers differ in their high bits only, so those are folded down.
    const Hash bits = static_cast<Hash>(key) ^ static_cast<Hash>(key) >> (4 * sizeof(Hash));
    hash += bits * (static_cast<Hash>(l) * 2 + 1);
  }
  for (Key l = 0; l < count; ++l)
    first = minimum(first, ordered(cost[l]) == lowest ? l : count - 1);
  cheapest = static_cast<std::int32_t>(first);
  least = any_nan ? std::numeric_limits<double>::quiet_NaN() : cost[first];
  return hash;
}

// The same for bytes, a register at a time. The last one overlaps the one before.
LIFTCORE_INLINE std::uint64_t scan_pixel(const Byte* cost, Index labels, double& least,
                                         std::int32_t& cheapest) {
  if (labels < kByteLanes || labels > 1 << 14)
    return scan_pixel<Byte>(cost, labels, least, cheapest);
  using Longs = Register<std::uint64_t, kByteLanes / 8>::Type;
  const auto for_registers = [&](auto visit) LIFTCORE_LAMBDA {
    for (Index first = 0; first < labels; first += kByteLanes)
      visit(minimum(first, labels - kByteLanes));
  };
  Bytes lowest = bytes_of(255);
  Longs hashes{};
  for_registers([&](Index first) LIFTCORE_LAMBDA {
    lowest = smaller(lowest, load_lanes(cost + first));
    hashes += (hashes << 5) + (hashes >> 7 ^ load_lanes<Longs>(cost + first));
  });
  const Words wanted = least_word(smaller(even_bytes(lowest), odd_bytes(lowest)));
  Words found = words_of(0x7fff);
  for_registers([&](Index first) LIFTCORE_LAMBDA {
    const Bytes costs = load_lanes(cost + first);
    const Words even = even_bytes(byte_lanes()) + words_of(first);
    found = smaller(found, even | ((even_bytes(costs) != wanted) & 0x7fff));
    found = smaller(found, (even + 1) | ((odd_bytes(costs) != wanted) & 0x7fff));
  });
  least = wanted[0], cheapest = least_word(found)[0];
  std::uint64_t hash = 0;
  for (int lane = 0; lane < kByteLanes / 8; ++lane) hash = hash * 0x100000001b3 + hashes[lane];
  return hash;
}

}  // namespace

// Writes each pixel's least cost, NaN if it has a NaN and 0 outside the mask, and its first label
// of that cost, unless `least` is null. `fingerprint` tells, later, whether the volume is still the
// same.
LIFTCORE_CPU_KERNEL
scan_cost(const Problem& problem, double* least, std::int32_t* cheapest, std::int64_t* fingerprint,
          const Control& control) {
  const Index labels = problem.labels, pixels_per_job = divide_up(kCellsPerJob, labels);
  std::atomic<std::uint64_t> total{0};
  Team team(control, useful_threads(problem));
  const bool finished = team.run(divide_up(problem.pixels(), pixels_per_job), [&](Index job, int) {
    const Index begin = job * pixels_per_job,
                end = minimum(begin + pixels_per_job, problem.pixels());
    const auto scan = [&](auto cost, Index count) LIFTCORE_LAMBDA {
      const std::uint8_t* const mask = problem.mask;
      std::uint64_t sum = 0;
      for (Index pixel = begin; pixel < end; ++pixel) {
        double lowest = 0;
        std::int32_t label = 0;
        if (!mask || mask[pixel]) {
          const std::uint64_t hash = scan_pixel(cost + pixel * count, count, lowest, label);
          const std::uint64_t mixed = (hash + pixel) * 0x9e3779b97f4a7c15u;
          sum += (mixed ^ mixed >> 29) * (2 * pixel + 1);
        }
        if (least) least[pixel] = lowest, cheapest[pixel] = label;
      }
      total += sum;
    };
    // Loops that are set up for many labels are slow for two.
    with_cost(problem, [&](auto cost) { labels == 2 ? scan(cost, 2) : scan(cost, labels); });
  });
  *fingerprint = total;
  return finished;
}

// Sets `found` to 1 if some cost inside the mask is neither a whole number nor infinite.
LIFTCORE_CPU_KERNEL
find_fractions(const Problem& problem, std::int64_t* found, const Control& control) {
  const Index labels = problem.labels, pixels_per_job = divide_up(kCellsPerJob, labels);
  std::atomic<bool> any{false};
  Team team(control, useful_threads(problem));
  const bool finished = team.run(divide_up(problem.pixels(), pixels_per_job), [&](Index job, int) {
    const Index end = minimum((job + 1) * pixels_per_job, problem.pixels());
    with_cost(problem, [&](auto cost) {
      for (Index pixel = job * pixels_per_job; pixel < end && !any; ++pixel) {
        bool fraction = false;
        for (Index l = pixel * labels; l < (pixel + 1) * labels; ++l)
          fraction |= std::floor(cost[l]) != cost[l];
        if (fraction && problem.inside(pixel)) any = true;
      }
    });
  });
  *found = any;
  return finished;
}

}  // namespace liftcore
