"""How long a node waits for its neighbors, whether links are the cause, and what would help."""
