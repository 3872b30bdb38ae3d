"""The maximal end components of an MDP (de Alfaro, 1997).

An end component is a set of states that some actions never leave, and within which they lead
everywhere. Every policy ends up in one for good, and the optimal gain is the same throughout it.
They are found by dropping each action that can leave its strongly connected component, until none
can.
"""

import numpy as np

from token_envs.arrays import Bools

from ...support.deadlines import check_deadline
from .graphs import Parts, reachable
from .matrices import Indices, blocks_of, origins_of, scaled_rows, submatrix
from .sparse_mdp import SparseMdp


class EndComponents:
    """Those that can be reached from the start. A *row* is one action in one state.

    Attributes:
        count: Their number.
        states: Their states, component after component.
        is_usable: By row: allowed, and in a state that can be reached.
        is_staying: By row: it keeps within its component.
        nodes: For each state, its component's number; then one number for each other state that can
            be reached; else −1.
    """

    def __init__(self, mdp: SparseMdp) -> None:
        self.mdp = mdp
        is_reachable = reachable(mdp.any_action, mdp.start.ravel() > 0)
        self.is_usable = mdp.choices.ravel() & np.tile(is_reachable, len(mdp.choices))
        self.is_staying = self.is_usable.copy()
        while True:
            check_deadline()
            labels = mdp.components(self.is_staying)
            is_leaving = self._leaving_rows(labels) & self.is_staying
            if not is_leaving.any():
                break
            self.is_staying &= ~is_leaving

        is_inside = self.is_staying.reshape(-1, mdp.size).any(axis=0)
        is_between = is_reachable & ~is_inside
        self.nodes = np.full(mdp.size, -1)
        _, self.nodes[is_inside] = np.unique(labels[is_inside], return_inverse=True)
        self.count = int(self.nodes.max()) + 1
        self.nodes[is_between] = self.count + np.arange(np.count_nonzero(is_between))
        self.states = np.flatnonzero(is_inside)[np.argsort(self.nodes[is_inside], kind="stable")]

    def side_by_side(self) -> SparseMdp:
        """One MDP with each component as a part, and only the actions that stay."""
        n_actions = len(self.mdp.choices)
        rows = np.add.outer(np.arange(n_actions) * self.mdp.size, self.states).ravel()
        matrix = scaled_rows(submatrix(self.mdp.matrix, rows, self.states), self.is_staying[rows])
        choices = self.is_staying[rows].reshape(n_actions, -1, 1)
        parts = Parts(np.bincount(self.nodes[self.states]))
        return SparseMdp(matrix, choices, np.zeros(choices.shape[1:]), parts)

    def _leaving_rows(self, labels: Indices) -> Bools:
        is_leaving = np.zeros(self.is_staying.size, np.bool_)
        for rows in blocks_of(self.mdp.matrix.indptr):
            block = self.mdp.matrix[rows]
            origins = rows.start + origins_of(block)
            is_leaving[origins[labels[origins % self.mdp.size] != labels[block.indices]]] = True
        return is_leaving
