"""From sensors' files to their readings in the order of time."""
