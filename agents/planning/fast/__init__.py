"""The method "auto": the optimum of any finite MDP, by whichever route suits its structure.

`auto.py` is the way in. It tries `value_iteration.py` on a model that may mix quickly. Otherwise it
runs the policy iteration of `newton.py`, with one of two linear solvers:
`sweeps/` for buckets on a system with an age, or `explicit.py` for the rest. `multichain.py` takes
over where the optimal gain differs between states. `selection.py` chooses the linear solvers, for a
chain too.

Only `planning/dispatcher.py` imports this package, and all the rest works without it.
"""
