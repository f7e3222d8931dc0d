"""A paper's first table: counts, gaps, means and shares over all sites."""
