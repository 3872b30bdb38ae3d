"""Say where an agent's gap comes from."""
