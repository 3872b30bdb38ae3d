"""Hidden fields: bounds on the least cost of any agent that remembers what it has seen.

| File | Job |
|---|---|
| `solver.py` | The loop. Read it first |
| `beliefs.py` | Bayes' rule, and a finite set of beliefs that can grow |
| `lower_bound.py` | The MDP on that set, and why its optimum is a bound |
| `interpolating.py`, `revealing.py` | Two ways to write any other belief as a mixture of the set |
| `refinement.py` | Which beliefs to add |
| `controllers.py`, `candidates.py` | The upper bound: a controller, and its exact cost |
| `merging.py`, `improving.py` | Fewer nodes, at no cost and at some |
| `solution.py` | The result |
"""
