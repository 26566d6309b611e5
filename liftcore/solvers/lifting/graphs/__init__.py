"""Lifting on any graph: on a list of edges, or on a grid with a stencil of neighbours."""
