"""A standing network on one machine, over links that are slow or cut."""
