"""Experiments built on the oracles: comparisons, sweeps, budgets and the paper's figures."""
