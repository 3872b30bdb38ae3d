"""Oracles for fleets: the exact optimum, the relaxed bound, and indices."""
