"""Time and bytes to a test accuracy on home links: `python -m benchmarks.slow_links`."""
