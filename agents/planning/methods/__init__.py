"""The textbook methods for an MDP without constraints. Each decides its own answer."""
