"""A solved model: its certified policy, and the values and advantages behind that."""
