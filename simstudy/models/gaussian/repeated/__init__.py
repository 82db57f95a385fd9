"""Mixed models for repeated measures: a structured covariance within each subject."""
