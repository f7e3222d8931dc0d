"""A node under `[privacy]`: its whole run is one exchange after another with all the others."""
