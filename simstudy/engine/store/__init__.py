"""A folder of results: its files, and the measures of its records."""
