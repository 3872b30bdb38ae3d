"""The linear systems of a large chain of any shape, by Krylov steps or else by elimination.

Elimination fills in on a well-connected chain, and that is the kind on which iteration is quick.
`race.py` finds out which suits. This package imports Numba.
"""
