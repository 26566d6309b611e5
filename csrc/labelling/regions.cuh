// The regions of a fusion move on a GPU, each with the change of the energy that it would cause.
#pragma once

#include "common/gpu.cuh"

namespace liftcore {

struct Regions {
  volatile Index* parent;  // a forest of the regions; a parent's index is below its child's
  std::int64_t* change;    // at a root: of the energy, in 2^-60ths of it
  volatile std::uint8_t* hopeless;  // at a root: `change` may have overflowed, upwards
  double energy;

  LIFTCORE_DEVICE void start(Index pixel) const {
    parent[pixel] = pixel, change[pixel] = 0, hopeless[pixel] = 0;
  }

  LIFTCORE_DEVICE bool pays(Index pixel) const {
    const Index root = root_of(pixel);
    return change[root] < 0 && !hopeless[root];
  }

  // Halves the path as it goes. Any ancestor is a valid parent, so racing threads do no harm.
  LIFTCORE_DEVICE Index root_of(Index pixel) const {
    for (Index above = parent[pixel]; above != pixel; above = parent[pixel]) {
      const Index grandparent = parent[above];
      if (grandparent != above) parent[pixel] = grandparent;
      pixel = grandparent;
    }
    return pixel;
  }

  LIFTCORE_DEVICE void unite(Index a, Index b) const {
    using Word = unsigned long long;
    while ((a = root_of(a)) != (b = root_of(b))) {
      const Word higher = maximum(a, b), lower = minimum(a, b);
      if (atomicCAS((Word*)(parent + higher), higher, lower) == higher) return;
    }
  }

  // Rounds up, so that an accepted region truly lowers the energy. No region can save more than all
  // of it, so one that has cost twice as much at any time is lost, whatever the order of the sum.
  LIFTCORE_DEVICE void charge(Index pixel, double amount) const {
    if (amount == 0) return;
    constexpr std::int64_t kWhole = std::int64_t(1) << 60;
    const Index root = root_of(pixel);
    const auto units = static_cast<std::int64_t>(std::ceil(minimum(amount / energy, 3.0) * kWhole));
    if (add_atomically(change + root, units) > 2 * kWhole - units) hopeless[root] = 1;
  }
};

}  // namespace liftcore
