"""Sample an agent that has no table, through its real wrappers."""
