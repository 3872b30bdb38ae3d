"""Exact planners for one sensor. They take models, and never environments.

Each of these imports only those above it.

| | |
|---|---|
| `markov/` | The MDP as arrays, the Bellman backup, graphs and linear solvers |
| `methods/` | The textbook algorithms |
| `fast/` | What "auto" adds to them |
| `dispatcher.py` | Chooses between those two |
| `chains/` | One policy's chain: its cost, occupancy, values and gradient |
| `optimum/` | The optimum with buckets, its values and its advantages |
| `constrained/` | The optimum without buckets |
| `partial/` | Bounds on the optimum where a field is hidden |
| `solver.py` | The way in, and the cache of optima |
| `uncapped.py` | Solves with ever higher caps |
"""
