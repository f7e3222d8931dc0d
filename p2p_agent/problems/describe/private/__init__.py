"""A description from totals alone. What would show few rows is withheld, with a warning."""
