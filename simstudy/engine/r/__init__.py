"""Functions in R files, as methods."""
