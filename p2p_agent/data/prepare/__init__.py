"""From a file's rows to features and targets, and to the agents that hold them."""
