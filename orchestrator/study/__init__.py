"""Studies and descriptions of one table with a column of sites, with no topology file."""
