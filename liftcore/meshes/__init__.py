"""Triangle meshes: checking and mending them, and measuring them. NumPy and SciPy alone."""
