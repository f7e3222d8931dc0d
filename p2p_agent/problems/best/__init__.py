"""A run that ends far worse than it has been says so, and keeps its best model."""
