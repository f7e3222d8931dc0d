"""Tables in any format, as named columns of cells."""
