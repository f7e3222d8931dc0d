"""Studies: regressions given by a formula, whose result is a table as if the rows were pooled."""
