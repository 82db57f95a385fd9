"""One random intercept, for families whose observations pool: the fast case."""
