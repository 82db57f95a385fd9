"""Reading a store: the Result, replay, the summary file and merging."""
