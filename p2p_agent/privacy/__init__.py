"""Sums of which only the total can be read. `docs/methods/masks.md` has the argument."""
