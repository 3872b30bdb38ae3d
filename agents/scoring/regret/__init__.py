"""Regret: what a whole run has lost beside the optimum, exploration included."""
