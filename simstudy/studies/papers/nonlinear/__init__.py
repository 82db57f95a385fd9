"""Studies of nonlinear mixed models: volume and age, and a user's own design."""
