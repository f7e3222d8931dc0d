"""Starting a run, watching over it, and saying how it ended."""
