// The minimum cut of a graph: see Hochbaum, "The Pseudoflow Algorithm: A New Algorithm for the
// Maximum-Flow Problem" (2008).
//
// The nodes form a forest, in which only the roots have an excess or a deficit. A tree with an
// excess hangs itself onto a neighbour that lies one level lower, and passes the excess on to its
// new root. It splits wherever an arc runs full. A tree without such a neighbour rises by a level.
// Flow thus crosses a wide area in large lots, where augmenting paths would each go all the way.
#pragma once

#include <vector>

#include "common/team.hpp"

namespace liftcore {

class MinCut {
 public:
  void reset(Index nodes, Index edges = 0) {
    nodes_.assign(nodes, Node()), arcs_.clear(), arcs_.reserve(2 * edges);
  }

  // What the source's side saves at a node; a loss if it is negative. It is quickest if that side
  // is the smaller one.
  void add_gain(int node, double gain) { nodes_[node].excess += gain; }

  // An arc's reverse is its neighbour in the array, so that `arc ^ 1` finds it.
  void join(int node, int other, double capacity) {
    arcs_.push_back({capacity, other, nodes_[node].first}), nodes_[node].first = arcs_.size() - 1;
    arcs_.push_back({capacity, node, nodes_[other].first}), nodes_[other].first = arcs_.size() - 1;
  }

  // Of the best cuts, this is the one whose source side is smallest.
  bool with_source(int node) const { return levels_[node] == kWithSource; }

  // No choice of the source's side saves more than the sum of these, whatever the flow.
  double excess(int node) const { return maximum(nodes_[node].excess, 0.0); }

  // Returns false if it was stopped.
  bool solve(Team& team) {
    start();
    for (unsigned turn = 1;; ++turn) {
      if (turn % 1024 == 0 && team.stopping(0)) return false;
      while (highest_ >= 0 && queues_[highest_].first == kNone) --highest_;
      if (highest_ < 0) break;
      const int root = queues_[highest_].first;
      queues_[highest_].first = nodes_[root].next;
      // No flow can pass an empty level, so a tree above one keeps its excess.
      highest_ > 0 && queues_[highest_ - 1].nodes == 0 ? retire(root) : merge_or_raise(root);
    }
    mark_source_side();
    return true;
  }

 private:
  enum { kNone = -1, kRetired = -2, kWithSource = -3 };

  struct Node {
    double excess = 0;
    int first = kNone;   // of the arcs that leave it
    int current;         // the arcs before this one lead to no lower level
    int parent = kNone;  // the arc to it
    int child = kNone;
    int previous, next;  // its siblings; for a root, `next` goes on through its level's queue
  };

  struct Arc {
    double room;
    int to, next;
  };

  // A level's roots that have an excess, and the count of all its nodes.
  struct Queue {
    int first = kNone, last = kNone, nodes = 0;
  };

  void start() {
    levels_.resize(nodes_.size()), queues_.assign(3, Queue()), highest_ = -1;
    for (int i = 0; i < static_cast<int>(nodes_.size()); ++i) {
      nodes_[i].current = nodes_[i].first, levels_[i] = nodes_[i].excess > 0;
      ++queues_[levels_[i]].nodes;
      if (levels_[i]) enqueue(i);
    }
  }

  void enqueue(int root) {
    Queue& queue = queues_[levels_[root]];
    (queue.first == kNone ? queue.first : nodes_[queue.last].next) = root;
    queue.last = root, nodes_[root].next = kNone;
    highest_ = maximum(highest_, levels_[root]);
  }

  int parent_of(int i) const { return arcs_[nodes_[i].parent].to; }

  void hang(int i, int arc) {
    Node &node = nodes_[i], &parent = nodes_[arcs_[arc].to];
    node.parent = arc, node.previous = kNone, node.next = parent.child, parent.child = i;
    if (node.next != kNone) nodes_[node.next].previous = i;
  }

  void split_off(int i) {
    Node& node = nodes_[i];
    (node.previous == kNone ? nodes_[parent_of(i)].child : nodes_[node.previous].next) = node.next;
    if (node.next != kNone) nodes_[node.next].previous = node.previous;
    node.parent = kNone;
  }

  // Searches the tree's nodes on its root's level, depth first, for an arc to the level below.
  // Levels never fall from a parent to its child, so a node rises after its children.
  void merge_or_raise(int root) {
    const int level = levels_[root];
    if (level + 1 == static_cast<int>(queues_.size())) queues_.emplace_back();
    for (int i = root;;) {
      for (int& arc = nodes_[i].current; level > 0 && arc != kNone; arc = arcs_[arc].next)
        if (levels_[arcs_[arc].to] == level - 1 && arcs_[arc].room > 0) return merge(root, i, arc);
      int next = nodes_[i].child;
      for (;; next = nodes_[i].next, i = parent_of(i)) {
        while (next != kNone && levels_[next] != level) next = nodes_[next].next;
        if (next != kNone) break;
        --queues_[level].nodes, ++queues_[++levels_[i]].nodes, nodes_[i].current = nodes_[i].first;
        if (i == root) return enqueue(root);
      }
      i = next;
    }
  }

  // Turns the tree so that it hangs from `arc`, which leaves its node `i`, and sends its excess.
  void merge(int root, int i, int arc) {
    for (int upwards; (upwards = nodes_[i].parent) != kNone; i = arcs_[upwards].to)
      split_off(i), hang(i, arc), arc = upwards ^ 1;
    hang(root, arc);
    bool was_queued = true;
    while (nodes_[i].parent != kNone && nodes_[i].excess > 0) {
      const int upwards = nodes_[i].parent, parent = arcs_[upwards].to;
      const double flow = minimum(nodes_[i].excess, arcs_[upwards].room);
      arcs_[upwards].room -= flow, arcs_[upwards ^ 1].room += flow;
      was_queued = nodes_[parent].excess > 0, nodes_[parent].excess += flow;
      if ((nodes_[i].excess -= flow) > 0) split_off(i), enqueue(i);
      i = parent;
    }
    if (nodes_[i].excess > 0 && !was_queued) enqueue(i);
  }

  void retire(int root) {
    found_.assign(1, root);
    for (std::size_t k = 0; k < found_.size(); ++k) {
      const int i = found_[k];
      --queues_[levels_[i]].nodes, levels_[i] = kRetired;
      for (int child = nodes_[i].child; child != kNone; child = nodes_[child].next)
        found_.push_back(child);
    }
  }

  // The source's side has all that the remaining excesses can reach.
  void mark_source_side() {
    found_.clear();
    const auto mark = [&](int i) { levels_[i] = kWithSource, found_.push_back(i); };
    for (int i = 0; i < static_cast<int>(nodes_.size()); ++i)
      if (nodes_[i].excess > 0) mark(i);
    for (std::size_t k = 0; k < found_.size(); ++k)
      for (int arc = nodes_[found_[k]].first; arc != kNone; arc = arcs_[arc].next)
        if (!with_source(arcs_[arc].to) && arcs_[arc].room > 0) mark(arcs_[arc].to);
  }

  std::vector<Node> nodes_;
  std::vector<Arc> arcs_;
  std::vector<int> levels_, found_;
  std::vector<Queue> queues_;
  int highest_;  // no queue above it has a root
};

}  // namespace liftcore
