// Turns the user's problem into the tiles that message passing works on.
#include "common/pack.hpp"
#include "lifting/messages.hpp"

namespace liftcore {
namespace {

template <class Value, int Lanes>
class TileLoader {
 public:
  TileLoader(const Problem& problem, const Messages& messages)
      : problem_(problem),
        messages_(messages),
        bands_(problem, Lanes),
        units_(problem, messages.scale) {}

  __attribute__((noinline)) bool run(const Control& control) const {
    Team team(control, useful_threads(problem_));
    Scratch<Value> columns(team, Lanes * problem_.labels);
    claim_pages(team);
    return team.run(bands_.count, [&](Index band, int worker) {
      for (Index step = 0; step < bands_.steps; ++step) {
        if (step % 64 == 0 && team.stopping(worker)) return;
        load_tile(band, step, columns.of(worker));
      }
    });
  }

 private:
  void claim_pages(Team& team) const {
    const Index columns = bands_.tiles() * Lanes;
    team.claim_pages(messages_.cost, columns * problem_.labels * sizeof(Value));
    for (int axis = 0; axis < problem_.axes; ++axis)
      for (void* messages : {messages_.current[axis], messages_.previous[axis]})
        team.claim_pages(messages,
                         columns * message_length<Value>(problem_) * messages_.scale.entry_bytes);
  }

  void load_tile(Index band, Index step, Value* columns) const {
    const Index labels = problem_.labels, tile = bands_.tile(band, step);
    const Index top = band % bands_.per_plane * Lanes, z = band / bands_.per_plane;
    Value* capacities = static_cast<Value*>(messages_.capacity) + tile * 2 * problem_.axes * Lanes;
    for (int lane = 0; lane < Lanes; ++lane) {
      const Index at[3] = {step - 1 - lane, top + lane, z};
      Value* column = columns + lane * labels;
      if (!problem_.contains(at)) {
        std::memset(column, 0, labels * sizeof(Value));
        continue;
      }
      const Index pixel = problem_.pixel(at);
      with_cost(problem_, [&](auto cost) LIFTCORE_LAMBDA {
        load_column(cost + pixel * labels, problem_.least[pixel], column);
      });
      for (int axis = 0; axis < problem_.axes; ++axis) {
        const Index before = pixel - problem_.stride[axis];
        if (at[axis] > 0 && problem_.inside(before))
          capacities[axis * Lanes + lane] = units_.capacity(problem_, before, at[axis] - 1, axis);
        capacities[(problem_.axes + axis) * Lanes + lane] =
            units_.capacity(problem_, pixel, at[axis], axis);
      }
    }
    Value* __restrict rows = static_cast<Value*>(messages_.cost) + tile * labels * Lanes;
    for (Index label = 0; label < labels; ++label)
      for (int lane = 0; lane < Lanes; ++lane)
        rows[label * Lanes + lane] = columns[lane * labels + label];
  }

  template <class Cost>
  void load_column(const Cost* cost, double least, Value* __restrict column) const {
    const Index labels = problem_.labels;
    const MessageUnits<Value> units = units_;
    // A tile reads `Lanes` distant rows at once, more than the hardware prefetcher follows.
    for (Index label = 0; label < labels; label += 64 / sizeof(Cost))
      __builtin_prefetch(cost + 2 * problem_.stride[0] * labels + label, 0, 2);
    for (Index label = 0; label < labels; ++label) column[label] = units.cost(cost[label] - least);
  }

  const Problem problem_;
  const Messages messages_;
  const Bands bands_;
  const MessageUnits<Value> units_;
};

}  // namespace

// Fills `cost` and `capacity`, rounding down so that bounds carry over to the real problem.
LIFTCORE_CPU_KERNEL
load_messages(const Problem& problem, const Messages& messages, const Control& control) {
  return with_message_types<kLanes>(problem, messages, [&](auto value, auto, auto lanes, auto) {
    return TileLoader<decltype(value), lanes.value>(problem, messages).run(control);
  });
}

}  // namespace liftcore
