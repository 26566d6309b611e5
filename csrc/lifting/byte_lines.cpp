// Improves a rounding one row or column at a time. Each pixel of the line may keep its label or
// take that of a neighbour beside the line, and dynamic programming finds the best choice for all.
// This straightens the ragged borders that a rounding leaves where the messages are still
// undecided.
#include "lifting/byte_messages.hpp"

namespace liftcore {
namespace {

constexpr int kChoices = 3;  // the pixel's own label comes first, and wins a tie
constexpr Index kLinesPerJob = 16, kPixelsAhead = 32;

struct Choices {
  std::int32_t place;
  std::int32_t labels[kChoices];
  std::uint8_t best_before[kChoices];  // the choice at the pixel before
};

class Line {
 public:
  // The line runs along `axis`, and `place` is its coordinate on the other one.
  Line(const ByteMessages& messages, std::int32_t* labelling, int axis, Index place)
      : m_(messages),
        labelling_(labelling),
        axis_(axis),
        along_(axis ? m_.width : 1),
        across_(axis ? 1 : m_.width),
        length_(axis ? m_.height : m_.width),
        first_(place * across_),
        before_(place > 0 ? -across_ : 0),
        after_(place + 1 < (axis ? m_.width : m_.height) ? across_ : 0) {}

  // A pixel without a choice parts the line into runs that are independent.
  void improve(Choices* run) const {
    // The costs are no longer in the cache, so all that are needed are asked for first.
    Index count = 0;
    for (Index k = 0; k < length_; ++k)
      run[count].place = k, count += has_choice(first_ + k * along_);
    const auto fetch = [&](Index i) LIFTCORE_LAMBDA {
      const Index pixel = first_ + run[minimum(i, count - 1)].place * along_;
      __builtin_prefetch(m_.cost + pixel * m_.labels + labelling_[pixel]);
      __builtin_prefetch(edges_at(m_, pixel));
    };
    for (Index i = 0, fetched = 0; i < count;) {
      for (; fetched < minimum(i + kPixelsAhead, count); ++fetched) fetch(fetched);
      const Index begin = run[i].place;
      i += improve_run(begin, run) - begin;
    }
  }

 private:
  LIFTCORE_INLINE bool has_choice(Index pixel) const {
    const std::int32_t* const own = labelling_ + pixel;
    return (own[before_] ^ *own) | (own[after_] ^ *own);
  }

  LIFTCORE_INLINE int term(Index pixel, int axis, int a, int b) const {
    const Byte* const edge = edges_at(m_, pixel) + axis;
    return minimum<int>(edge[kStepX] * absolute(a - b), edge[kJumpX]);
  }

  // Returns the run's end.
  Index improve_run(Index begin, Choices* run) const {
    Index pixel = first_ + begin * along_, end = begin;
    int paid[kChoices] = {}, earlier[kChoices];
    for (int& label : earlier) label = labelling_[begin ? pixel - along_ : pixel];
    // Chooses at the pixel before, for a label here. Returns all that is paid up to the edge
    // between.
    const auto reach = [&](int label, std::uint8_t& choice) LIFTCORE_LAMBDA {
      int best = 0x7fffffff;
      LIFTCORE_UNROLL
      for (int c = 0; c < kChoices; ++c)
        best = minimum(best, 4 * (paid[c] + term(pixel - along_, axis_, earlier[c], label)) + c);
      choice = best & 3;
      return best >> 2;
    };
    for (; end < length_ && has_choice(pixel); ++end, pixel += along_) {
      const int labels[] = {labelling_[pixel], labelling_[pixel + before_],
                            labelling_[pixel + after_]};
      int now[kChoices];
      LIFTCORE_UNROLL
      for (int c = 0; c < kChoices; ++c) {
        run[end].labels[c] = labels[c];
        now[c] = reach(labels[c], run[end].best_before[c]) +
                 m_.cost_scale * m_.cost[pixel * m_.labels + labels[c]] +
                 term(pixel - across_, 1 - axis_, labels[1], labels[c]) +
                 term(pixel, 1 - axis_, labels[2], labels[c]);
      }
      LIFTCORE_UNROLL
      for (int c = 0; c < kChoices; ++c) paid[c] = now[c] - now[0], earlier[c] = labels[c];
    }
    std::uint8_t choice;
    reach(end < length_ ? labelling_[pixel] : 0, choice);
    for (Index k = end - 1; k >= begin; choice = run[k--].best_before[choice])
      labelling_[pixel -= along_] = run[k].labels[choice];
    return end;
  }

  const ByteMessages m_;
  std::int32_t* const labelling_;
  const int axis_;
  const Index along_, across_, length_, first_;
  const Index before_, after_;  // to the lines beside this one, or 0 at the border
};

}  // namespace

// Visits each line along `axis` once, from the last one, as the rounding did. Jobs that run
// together are not adjacent, so the result is the same on any number of threads.
LIFTCORE_CPU_KERNEL
improve_lines(const ByteMessages& messages, std::int32_t* labelling, int axis,
              const Control& control) {
  const Index lines = axis ? messages.width : messages.height,
              jobs = divide_up(lines, kLinesPerJob);
  Team team(control, 1 + messages.width * messages.height / 20000);
  Scratch<Choices> runs(team, axis ? messages.height : messages.width);
  for (int parity = 0; parity < 2; ++parity)
    team.run((jobs + 1 - parity) / 2, [&](Index job, int worker) {
      const Index first = (2 * job + parity) * kLinesPerJob;
      for (Index line = first; line < minimum(first + kLinesPerJob, lines); ++line)
        Line(messages, labelling, axis, lines - 1 - line).improve(runs.of(worker));
    });
  return true;
}

}  // namespace liftcore
