"""A field that moves through time, which sensors track from their own readings."""
