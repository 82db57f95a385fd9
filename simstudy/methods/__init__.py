"""The registry of interval methods, and each model's named methods."""
