"""Exact planners for one sensor.

`solver.py` is the way in. With buckets it goes to `tokens.py`, and without them to `constrained/`.
Both rest on `markov/` for the mathematics, `methods/` for the textbook algorithms, and `fast/` for
what "auto" adds to them.
"""
