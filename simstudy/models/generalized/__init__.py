"""GLMMs with a random intercept: g(mu_ij) = x_ij beta + offset_ij + s_i, s_i ~ N(0, sigma^2)."""
