"""Coverage studies of linear mixed models."""
