"""Nonlinear mixed models: y_ij = f(φ_i, x_ij) + e_ij, with φ_i = β + u_i."""
