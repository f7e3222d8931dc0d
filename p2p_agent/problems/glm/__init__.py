"""Generalized linear models. `families` holds all that differs between them."""
