// The minimum cut of a part of a grid, by two search trees that are kept between augmentations: see
// Boykov and Kolmogorov, "An Experimental Comparison of Min-Cut/Max-Flow Algorithms for Energy
// Minimization in Vision" (2004).
#pragma once

#include <algorithm>
#include <vector>

#include "common/scalar.hpp"

namespace liftcore {

// Arc 2 * axis leads to the next pixel along that axis, and arc 2 * axis + 1 to the one before.
template <int Arcs>
class MinCut {
 public:
  void reset(Index count) { nodes_.assign(count, Node()); }

  // What the source's side saves at a node; a loss if it is negative.
  void add_gain(int node, double gain) { nodes_[node].terminal += gain; }

  void join(int node, int axis, int next, double capacity) {
    nodes_[node].to[2 * axis] = next, nodes_[next].to[2 * axis + 1] = node;
    nodes_[node].room[2 * axis] = nodes_[next].room[2 * axis + 1] = capacity;
  }

  // Of the best cuts, this is the one whose source side is smallest.
  bool with_source(int node) const { return nodes_[node].tree == kSource; }

  void solve() {
    active_.clear(), time_ = 0;
    for (int i = 0; i < static_cast<int>(nodes_.size()); ++i) {
      Node& node = nodes_[i];
      node.tree = node.terminal > 0 ? kSource : node.terminal < 0 ? kSink : kFree;
      // Both trees grow, but the sink's nodes are many, so they wait until they are disturbed.
      if (node.tree == kSource) activate(i);
    }
    for (std::size_t turn = 0; turn < active_.size(); ++turn) {
      const int i = active_[turn];
      nodes_[i].active = false;
      while (nodes_[i].tree != kFree && grow(i)) adopt_orphans();
      if (turn > nodes_.size()) active_.erase(active_.begin(), active_.begin() + turn), turn = 0;
    }
  }

 private:
  enum Tree : std::int8_t { kSource, kSink, kFree };
  enum { kTerminal = Arcs, kOrphan };

  struct Node {
    double room[Arcs] = {};
    double terminal = 0;         // the room from the source, or less that to the sink
    int to[Arcs];                // -1 for no arc
    int checked = 0, depth = 1;  // when the path to the terminal was last followed, and its length
    std::int8_t parent = kTerminal;  // an arc
    Tree tree = kFree;
    bool active = false;

    Node() { std::fill_n(to, Arcs, -1); }
  };

  // The room on an arc for the flow of `tree`, if that holds `node` and grows along the arc.
  double& room(Tree tree, int node, int arc) {
    return tree == kSource ? nodes_[node].room[arc] : nodes_[nodes_[node].to[arc]].room[arc ^ 1];
  }

  void activate(int node) {
    if (!nodes_[node].active) nodes_[node].active = true, active_.push_back(node);
  }

  void orphan(int node) { nodes_[node].parent = kOrphan, orphans_.push_back(node); }

  // Returns whether it has met the other tree, and sent flow.
  bool grow(int i) {
    const Node& node = nodes_[i];
    for (int arc = 0; arc < Arcs; ++arc) {
      if (node.to[arc] < 0 || !(room(node.tree, i, arc) > 0)) continue;
      Node& other = nodes_[node.to[arc]];
      if (other.tree == kFree) {
        other.tree = node.tree, other.parent = arc ^ 1;
        other.checked = node.checked, other.depth = node.depth + 1;
        activate(node.to[arc]);
      } else if (other.tree != node.tree) {
        node.tree == kSource ? augment(i, arc) : augment(node.to[arc], arc ^ 1);
        return true;
      }
    }
    return false;
  }

  void augment(int last, int bridge) {
    const int ends[] = {last, nodes_[last].to[bridge]};
    double flow = nodes_[last].room[bridge];
    for (const Tree tree : {kSource, kSink}) {
      int i = ends[tree];
      for (int arc; (arc = nodes_[i].parent) != kTerminal; i = nodes_[i].to[arc])
        flow = minimum(flow, room(tree, nodes_[i].to[arc], arc ^ 1));
      flow = minimum(flow, absolute(nodes_[i].terminal));
    }
    nodes_[last].room[bridge] -= flow, nodes_[ends[kSink]].room[bridge ^ 1] += flow;
    for (const Tree tree : {kSource, kSink}) {
      int i = ends[tree];
      for (int arc; (arc = nodes_[i].parent) != kTerminal; i = nodes_[i].to[arc]) {
        room(tree, i, arc) += flow;
        if ((room(tree, nodes_[i].to[arc], arc ^ 1) -= flow) == 0) orphan(i);
      }
      if ((nodes_[i].terminal -= tree == kSource ? flow : -flow) == 0) orphan(i);
    }
  }

  // The length of a node's path to its terminal, or 0 if that passes an orphan.
  int depth_of(int first) {
    int depth = 0, i = first;
    for (; nodes_[i].checked != time_; i = nodes_[i].to[nodes_[i].parent], ++depth) {
      if (nodes_[i].parent == kOrphan) return 0;
      if (nodes_[i].parent != kTerminal) continue;
      nodes_[i].checked = time_, nodes_[i].depth = 1;
      break;
    }
    const int total = depth += nodes_[i].depth;
    for (i = first; nodes_[i].checked != time_; i = nodes_[i].to[nodes_[i].parent])
      nodes_[i].checked = time_, nodes_[i].depth = depth--;
    return total;
  }

  void adopt_orphans() {
    ++time_;
    for (std::size_t turn = 0; turn < orphans_.size(); ++turn) {
      const int i = orphans_[turn];
      Node& node = nodes_[i];
      const auto kin = [&](int arc) {
        return node.to[arc] >= 0 && nodes_[node.to[arc]].tree == node.tree;
      };
      const auto feeds = [&](int arc) { return room(node.tree, node.to[arc], arc ^ 1) > 0; };
      int best = 0, least = 0;
      for (int arc = 0; arc < Arcs; ++arc) {
        const int depth = kin(arc) && feeds(arc) ? depth_of(node.to[arc]) : 0;
        if (depth && (!least || depth < least)) best = arc, least = depth;
      }
      if (least) {
        node.parent = best, node.checked = time_, node.depth = least + 1;
        continue;
      }
      for (int arc = 0; arc < Arcs; ++arc) {
        if (!kin(arc)) continue;
        if (feeds(arc)) activate(node.to[arc]);
        if (nodes_[node.to[arc]].parent == (arc ^ 1)) orphan(node.to[arc]);
      }
      node.tree = kFree;
    }
    orphans_.clear();
  }

  std::vector<Node> nodes_;
  std::vector<int> active_, orphans_;
  int time_ = 0;
};

}  // namespace liftcore
