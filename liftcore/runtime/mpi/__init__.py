"""The MPI processes that share one problem, and the halos that they exchange."""
