"""The scenarios of the five sources."""
