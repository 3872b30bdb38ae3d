"""Gaussian elimination for Markov chains, however rarely they leave a set of states.

The matrix is I − P on some set of states. It is given as the *flows* between them, and each state's
*exit*: its flow out of the set. Flows from a state to itself are ignored.

Ordinary LU finds each pivot by subtraction, which loses a small exit beside large flows. Grassmann,
Taksar and Heyman (1985) sum each pivot from what flows out instead, and never subtract. No library
that we can depend on offers that for sparse matrices, or can be stopped halfway.

| File | For | How |
|---|---|---|
| `factors.py` | Small chains | SciPy's LU, used only if a check shows that it lost nothing |
| `rounds.py` | Other small chains | GTH elimination of many states at a time |
| `minimum_degree.py`, `gth.py` | Large chains | An ordering that counts fill, then compiled GTH |

`factors.factorise` chooses among them.
"""
