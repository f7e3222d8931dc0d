"""How sites with labelled rows come to prepare them alike, from totals alone."""
