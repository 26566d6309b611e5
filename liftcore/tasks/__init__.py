"""Functions that build a cost, call a solver and finish its answer."""
