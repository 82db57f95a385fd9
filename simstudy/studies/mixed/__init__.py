"""Studies of any formula and design."""
