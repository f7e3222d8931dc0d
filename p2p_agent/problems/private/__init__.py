"""What the kinds share under `[privacy]`: all that sites learn of each other comes from totals."""
