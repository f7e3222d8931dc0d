"""A study under `[privacy]`."""
