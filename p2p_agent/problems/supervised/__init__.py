"""What the kinds that learn from labelled rows share."""
