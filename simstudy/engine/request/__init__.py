"""From a scenario and the user's values to checked cells and steps."""
