"""A fleet's policies: its schedules, their file, and the sets of sensors that they choose."""
