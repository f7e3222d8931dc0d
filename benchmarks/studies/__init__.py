"""Studies beside statsmodels and lifelines: `python -m benchmarks.studies`."""
