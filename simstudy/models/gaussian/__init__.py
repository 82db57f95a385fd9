"""Models of a Gaussian response. Their kernels see standardised data."""
