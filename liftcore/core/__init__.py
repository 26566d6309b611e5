"""What all solvers share: the solve loop, Result, the regularisers, and the checks of input and
memory. Nothing here knows a solver.
"""
