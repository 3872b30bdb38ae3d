"""A sending rule in the form that a device runs."""
