"""The linear systems of a token MDP, solved on the few states to which the age falls back.

Order the system's states by falling age. A transition to a greater age then points at a state that
is done, so one Gauss-Seidel *sweep* gives every value from the values of the *anchors*: the states
that can be entered without the age growing, such as the reset age. The sweep is the matrix M of the
chain watched at its anchors, and GMRES solves I − M on those alone. Any order gives right answers,
and a good one gives few anchors. The product of the system and its buckets is never built.

With `lumping.py` as the preconditioner, the number of sweeps hardly grows with the buckets. This
package imports Numba.
"""
