"""Any method of any formula's model, on many data sets at once."""
