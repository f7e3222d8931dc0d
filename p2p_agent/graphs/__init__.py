"""The network's graph: ids, distances and spectra."""
