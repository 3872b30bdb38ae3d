"""The mathematics that every method shares: MDPs, the Bellman backup, chains and elimination."""
