"""Coverage studies of mixed models for repeated measures."""
