"""Experiments built on the oracles: comparisons, the benchmark and the paper's figures."""
