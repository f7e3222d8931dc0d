"""From a formula and the sites' tables to the same columns at every site."""
