"""Gaussian models whose errors have unequal or known variances, or a correlation in time."""
