"""The methods that belong to one source, and the steps of its scenarios."""
