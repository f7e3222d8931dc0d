"""The commands that take a table, and need no topology file."""
