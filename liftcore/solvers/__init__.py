"""One small class for each solver, over one shared solve loop."""
