"""Experiments built on the oracles: comparisons, and the paper's figures."""
