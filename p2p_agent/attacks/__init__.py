"""Attacks on gradients and on messages. They wrap a node from outside; no defence sees them."""
