"""First topology files: the examples, and drafts that fit a data file."""
