"""Linear mixed models with nested and crossed random effects."""
