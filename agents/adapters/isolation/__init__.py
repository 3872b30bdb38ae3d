"""Use somebody's environment and agent, and leave no trace in them."""
