// The stereo matching cost on the CPU, with the SIMD lanes across the disparities. Features are
// laid out as describe_picture() writes them.
#include <algorithm>

#include "common/byte_lanes.hpp"
#include "common/team.hpp"
#include "stereo/cost_math.hpp"

namespace liftcore {
namespace {

constexpr int kNibbles = 6;  // of a census

// The other picture's row has a line of bytes for each of these, and for each nibble of a census.
enum Line {
  kWideLine = kNibbles,
  kColourLine = 2 * kNibbles,
  kGradientLine = kColourLine + 3,
  kUnseenLine = kGradientLine + 2,
  kLines
};

// Lines are cut into overlapping tiles of a cache line each. A register from any place then lies
// within one, and all lines are at fixed offsets.
constexpr Index kTileBytes = 64, kTileStep = 32;

// The bits in which a nibble differs from another: [the bits that count][one][the other].
struct NibbleDistances {
  Byte table[16][16][16] = {};

  constexpr NibbleDistances() {
    for (int i = 0; i < 16 * 16 * 16; ++i)
      table[i / 256][i / 16 % 16][i % 16] = __builtin_popcount(i / 256 & (i / 16 ^ i));
  }
};
[[maybe_unused]] constexpr NibbleDistances kDistances;

LIFTCORE_INLINE Bytes nibble_distance(unsigned own, unsigned counted, Bytes others) {
#if defined(__AVX2__) || defined(__aarch64__)
  return look_up(kDistances.table[counted][own], others);
#else  // where a look-up goes lane by lane
  UnsignedWords bits = (UnsignedWords)((others ^ bytes_of(own)) & bytes_of(counted));
  bits -= bits >> 1 & 0x0505;
  return (Bytes)((bits & 0x0303) + (bits >> 2 & 0x0303));
#endif
}

LIFTCORE_INLINE Features features_at(const std::uint32_t* row, Index width, Index x) {
  const auto word = [&](int which) LIFTCORE_LAMBDA { return row[which * width + x]; };
  return {word(kCensus), word(kWideCensus), word(kAlike), word(kColours), word(kGradients)};
}

// Lays a row out the way the disparities run. Place j is the match of the first own pixel in that
// direction, at the disparity lowest + j.
void lay_out(const std::uint32_t* row, Index width, const Search& search, Index pitch,
             std::uint32_t* __restrict turned, Byte* __restrict lines) {
  const Index begin = std::clamp<Index>(-search.lowest, 0, pitch);
  const Index count = std::clamp<Index>(width - search.lowest, begin, pitch) - begin;
  std::memset(lines + kUnseenLine * pitch, search.unseen_cost, pitch);
  if (count == 0) return;
  const auto split = [&](int word, int first_line, int parts, int bits) {
    const std::uint32_t* from = row + word * width;
    const Index skipped = begin + search.lowest;
    if (search.direction < 0)
      std::reverse_copy(from + width - skipped - count, from + width - skipped, turned);
    else
      std::copy_n(from + skipped, count, turned);
    for (int part = 0; part < parts; ++part) {
      Byte* __restrict const line = lines + (first_line + part) * pitch + begin;
      const std::uint32_t shift = bits * part, kept = (1 << bits) - 1;
      for (Index j = 0, end = count; j < end; ++j) line[j] = turned[j] >> shift & kept;
    }
  };
  split(kWideCensus, kWideLine, kNibbles, 4);
  split(kColours, kColourLine, 3, 8);
  split(kGradients, kGradientLine, 2, 8);
  split(kCensus, 0, kNibbles, 4);
  const Byte unseen = search.unseen_cost;
  for (Index j = 0; j < count; ++j)
    lines[kUnseenLine * pitch + begin + j] = turned[j] & kMasked ? unseen : 0;
}

// The costs of a register of disparities, whose matches start `at` a place.
LIFTCORE_INLINE Bytes matching_costs(const Features& own, const Byte* tiles, std::size_t at,
                                     const Search& search) {
  const Byte* const wide_prices = search.prices + wide_price_row(own.alike) * kPricesInRow;
  const Byte* const tile = tiles + at / kTileStep * kLines * kTileBytes + at % kTileStep;
  const auto line = [&](int which)
                        LIFTCORE_LAMBDA { return load_lanes(tile + which * kTileBytes); };
  const auto apart = [&](int first_line, std::uint32_t word, int byte) LIFTCORE_LAMBDA {
    const Bytes a = line(first_line + byte), b = bytes_of(word >> 8 * byte);
    return excess(a, b) | excess(b, a);
  };
  const auto price = [&](const Byte* row, Bytes difference) LIFTCORE_LAMBDA {
    return look_up(row, smaller(difference, bytes_of(kPricesInRow - 1)));
  };
  Bytes census{}, wide{}, colour{};
  LIFTCORE_UNROLL
  for (int n = 0; n < kNibbles; ++n) {
    census += nibble_distance(own.census >> 4 * n & 15, 15, line(n));
    wide += nibble_distance(own.wide_census >> 4 * n & 15, own.alike >> 4 * n & 15,
                            line(kWideLine + n));
  }
  LIFTCORE_UNROLL
  for (int channel = 0; channel < 3; ++channel)
    colour = saturated_sum(colour, apart(kColourLine, own.colours, channel));
  const auto row = [&](int which) LIFTCORE_LAMBDA { return search.prices + which * kPricesInRow; };
  const Bytes sum = price(row(kCensusPrice), census) + price(wide_prices, wide) +
                    price(row(kColourPrice), excess(colour, bytes_of(kColourNoise))) +
                    price(row(kGradientPrice), apart(kGradientLine, own.gradients, 0)) +
                    price(row(kSmoothPrice), apart(kGradientLine, own.gradients, 1));
  return larger(sum, line(kUnseenLine));
}

}  // namespace

// Writes cost[row - first_row][column][label]. The features are those of `height` rows of pixels
// from there on. `search.misses` and `far_ends` are followed by a register of spare bytes.
LIFTCORE_CPU_KERNEL
fill_stereo_cost(const std::uint32_t* own, const std::uint32_t* other, Index width,
                 const Search& given, Index first_row, Index height, std::uint8_t* cost,
                 const Control& control) {
  constexpr Index kRun = 8;  // pixels, whose stores have landed before they are read
  const Index count = given.count, tiles = divide_up(width + count, kTileStep),
              pitch = (tiles + 1) * kTileStep, column = 2 * count + kByteLanes,
              tiled_bytes = kLines * tiles * kTileBytes;
  const Index rows = divide_up(height, given.block), blocks = divide_up(width, given.block);
  Team team(control, rows);
  team.claim_pages(cost, rows * blocks * count);
  Scratch<std::uint32_t> turned(team, width);
  Scratch<Byte> memory(team, given.block * tiled_bytes + kLines * pitch + (kRun + 1) * column);
  const Zeros<Byte> no_hint(count + kByteLanes);
  return team.run(rows, [&](Index row, int worker) {
    const Search search = given;
    const Index y = first_row + row;
    Byte *const tiled = memory.of(worker), *const lines = tiled + search.block * tiled_bytes,
                *const partner = lines + kLines * pitch, *const columns = partner + column;
    const auto features_of = [&](Index part) {
      return minimum(row * search.block + part, height - 1) * kFeatureWords * width;
    };
    for (Index part = 0; part < search.block; ++part) {
      lay_out(other + features_of(part), width, search, pitch, turned.of(worker), lines);
      for (Index tile = 0; tile < tiles; ++tile)
        for (Index line = 0; line < kLines; ++line)
          std::memcpy(tiled + part * tiled_bytes + (tile * kLines + line) * kTileBytes,
                      lines + line * pitch + tile * kTileStep, kTileBytes);
    }
    for (Index first = 0; first < blocks; first += kRun) {
      const Index end = minimum(first + kRun, blocks);
      for (Index block = first; block < end; ++block) {
        const Index hint = search.hint ? search.hint[y * blocks + block] : -1;
        const Byte *const misses = hint < 0 ? no_hint.data() : search.misses + count - hint,
                          *const far_end = search.far_end(hint);
        // Each cost is written twice, so that the labels can start at any disparity.
        Byte* const twice = columns + (block - first) * column;
        const auto for_costs = [&](Index part, auto use) LIFTCORE_LAMBDA {
          const Index x = minimum(search.block * block + part, width - 1);
          const Features features = features_at(own + features_of(part), width, x);
          const Index place = search.direction < 0 ? width - 1 - x : x;
          for (Index k = (count - 1) / kByteLanes * kByteLanes; k >= 0; k -= kByteLanes)
            use(k, matching_costs(features, tiled + part * tiled_bytes, place + k, search));
        };
        if (search.block > 1)
          for_costs(1,
                    [&](Index k, Bytes costs) LIFTCORE_LAMBDA { store_lanes(partner + k, costs); });
        for_costs(0, [&](Index k, Bytes costs) LIFTCORE_LAMBDA {
          if (search.block > 1) costs = mean_of(costs, load_lanes(partner + k));
          costs += load_lanes(misses + k) + load_lanes(far_end + k);
          store_lanes(twice + k, costs), store_lanes(twice + count + k, costs);
        });
      }
      for (Index block = first; block < end; ++block) {
        const Byte* from = columns + (block - first) * column +
                           (search.shift ? search.shift[y * blocks + block] : 0);
        Byte* const to = cost + (row * blocks + block) * count;
        // Near a row's end, a whole register would reach into the next row.
        if ((blocks - block - 1) * count < kByteLanes)
          std::memcpy(to, from, count);
        else
          for (Index k = 0; k < count; k += kByteLanes) store_lanes(to + k, load_lanes(from + k));
      }
    }
  });
}

// Writes the matching cost of each pixel at its whole `disparity`, which is NaN where it is masked.
LIFTCORE_CPU_KERNEL
price_matches(const std::uint32_t* own, const std::uint32_t* other, Index width,
              const Search& search, Index height, const float* disparity, float* paid,
              const Control& control) {
  return Team(control, height).run(height, [&](Index y, int) {
    const Index row = y * kFeatureWords * width;
    for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel) {
      const Index match = match_of(x, search.direction, disparity[pixel], width);
      paid[pixel] = match < 0 ? search.unseen_cost
                              : matching_cost(search, features_at(own + row, width, x),
                                              features_at(other + row, width, match));
    }
  });
}

// Adds one phase's part to cost[pixel][label], whose labels lie 1 / phases apart around
// `disparity`. `other` is shifted by phase / phases. A label takes its cost from the two nearest
// samples.
LIFTCORE_CPU_KERNEL
add_phase_costs(const std::uint32_t* own, const std::uint32_t* other, Index width,
                const Search& search, Index height, const float* disparity, int phase, int phases,
                int labels, float* cost, const Control& control) {
  return Team(control, height).run(height, [&](Index y, int) {
    const Index row = y * kFeatureWords * width;
    for (Index x = 0, pixel = y * width; x < width; ++x, ++pixel) {
      const float place = disparity[pixel] * phases - labels / 2, share = place - std::floor(place);
      const int first = std::floor(place), lowest = std::ceil(float(first - phase) / phases);
      const Features features = features_at(own + row, width, x);
      for (int whole = lowest, k; (k = whole * phases + phase - first) <= labels; ++whole) {
        const Index match = clamp<Index>(x + search.direction * whole, 0, width - 1);
        const float paid = matching_cost(search, features, features_at(other + row, width, match));
        if (k < labels) cost[pixel * labels + k] += (1 - share) * paid;
        if (k > 0) cost[pixel * labels + k - 1] += share * paid;
      }
    }
  });
}

// Adds a fraction to each whole `disparity`, by fitting a V, the shape of absolute differences, to
// the matching costs around it.
LIFTCORE_CPU_KERNEL
add_fractions(const std::uint32_t* own, const std::uint32_t* other, Index width,
              const Search& search, Index height, float* disparity, const Control& control) {
  return Team(control, height).run(height, [&](Index y, int) {
    const Index row = y * kFeatureWords * width;
    for (Index x = 0; x < width; ++x) {
      float& value = disparity[y * width + x];
      const Index whole = value, k = whole - search.lowest, match = x + search.direction * whole;
      if (k < 1 || k + 1 >= search.count || match < 1 || match + 1 >= width) continue;
      const Features features = features_at(own + row, width, x);
      float costs[3];
      LIFTCORE_UNROLL
      for (int by = 0; by < 3; ++by)
        costs[by] = matching_cost(
            search, features, features_at(other + row, width, match + search.direction * (by - 1)));
      const float rise = maximum(maximum(costs[0], costs[2]) - costs[1], 0.1f);
      value += clamp((costs[0] - costs[2]) / (2 * rise), -0.5f, 0.5f);
    }
  });
}

}  // namespace liftcore
