"""What an agent costs: exactly from its table, or by sampling."""
