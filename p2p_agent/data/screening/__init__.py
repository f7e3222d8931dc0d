"""Finding mistyped cells, and sites that measure in another unit."""
