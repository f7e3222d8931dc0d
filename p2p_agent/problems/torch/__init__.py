"""A user's PyTorch module. Only `kind` and `model` can be imported without PyTorch."""
