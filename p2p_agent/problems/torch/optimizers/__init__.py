"""PyTorch's optimizers and the user's own, for local steps."""
