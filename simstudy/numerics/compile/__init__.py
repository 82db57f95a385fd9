"""Compiling: every XLA option, and the cache of compiled programs."""
