"""A whole calculation around the solver: limits, checkpoints, signals, and the result."""
