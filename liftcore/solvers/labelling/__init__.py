"""What the solvers that lift to a label axis share. It is no solver itself.

The problem is to give each pixel of a grid a label, at the least sum of costs and of a regulariser.
Here are its checks, the best labelling so far (the incumbent) with its fusion moves, and a driver
for convex relaxations that primal-dual steps (PDHG) solve. A relaxation is a Model, whose
mathematics is a class in csrc: see csrc/labelling/relaxation_math.hpp. Its bound needs only
feasible spatial duals, since the other duals are replaced by their best values.
"""
