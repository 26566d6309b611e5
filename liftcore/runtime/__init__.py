"""Where solvers run. A back end owns buffers, runs iterations and evaluates; it decides nothing."""
