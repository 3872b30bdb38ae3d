"""A finite-state controller as arrays: the one form in which any agent is scored exactly.

A controller has finitely many *nodes*, and starts in node 0. In node n and state s it draws an
action from π(· | n, s), and moves to the node η(n, s). A policy's table has one node.
"""

from dataclasses import dataclass

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Array, Floats, Ints
from token_envs.views import View

from .stored import NO_NODE


@dataclass(frozen=True, eq=False)
class ControllerTable:
    """π and η, with one row for each pair of a node and a state.

    Attributes:
        probabilities: π, by row and action.
        n_states: The number of states.
        next_nodes: η, by row. None if there is one node, and a row for each state.
        pairs: By row and rising, node × `n_states` + state. None if no pair is left out.
    """

    probabilities: Array
    n_states: int
    next_nodes: Array | None = None
    pairs: Ints | None = None

    @classmethod
    def memoryless(cls, probabilities: Array) -> "ControllerTable":
        """The controller of one node, from its probabilities by state and action."""
        by_state = probabilities.reshape(-1, probabilities.shape[-1])
        return cls(by_state, len(by_state))

    @classmethod
    def clocked(cls, probabilities: Array) -> "ControllerTable":
        """From probabilities by slot, state and action. It counts the slots, over and over."""
        n_slots, n_states, n_actions = probabilities.shape
        if n_slots == 1:
            return cls.memoryless(probabilities)
        next_nodes = np.roll(np.arange(n_slots), -1).repeat(n_states)
        return cls(probabilities.reshape(-1, n_actions), n_states, next_nodes)

    def counts(self, slots: int) -> bool:
        """Whether it has a row for every pair, and its node is the slot's number for so long."""
        if self.next_nodes is None or self.pairs is not None:
            return False
        by_node = self.next_nodes.reshape(-1, self.n_states)
        return len(by_node) >= slots and bool((np.arange(1, slots) == by_node[: slots - 1].T).all())

    def on(self, view: View) -> "ControllerTable":
        """The table on a view's states, if it is on the observations and those are fewer."""
        if self.n_states == view.states.size:
            return self
        shown = view.indices
        pairs = np.add.outer(np.arange(self.n_nodes) * self.n_states, shown).ravel()
        if self.pairs is None:
            next_nodes = None if self.next_nodes is None else self.next_nodes[pairs].clip(0)
            return ControllerTable(self.probabilities[pairs], shown.size, next_nodes)

        is_known = np.isin(pairs, self.pairs)
        kept = np.flatnonzero(is_known | ~np.resize(view.is_shown, pairs.size))
        rows = np.where(is_known, self.pairs.searchsorted(pairs), 0)[kept]
        return ControllerTable(
            self.probabilities[rows], shown.size, np.asarray(self.next_nodes)[rows], kept
        )

    @property
    def has_memory(self) -> bool:
        """Whether it is more than one action distribution for each state."""
        return self.next_nodes is not None

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return 1 if self.next_nodes is None else int(max(self.next_nodes.max(), self.nodes[-1])) + 1

    @property
    def nodes(self) -> Ints:
        """Each row's node."""
        return self.all_pairs // self.n_states

    @property
    def states(self) -> Ints:
        """Each row's state."""
        return self.all_pairs % self.n_states

    @property
    def all_pairs(self) -> Ints:
        """`pairs`, whether or not any is left out."""
        return np.arange(len(self.probabilities)) if self.pairs is None else self.pairs

    def written_out(self) -> tuple[Floats, Ints]:
        """π and η for every pair. One that was left out idles, and leads to `NO_NODE`."""
        n_pairs = self.n_nodes * self.n_states
        probabilities = np.zeros((n_pairs, self.probabilities.shape[1]))
        probabilities[:, IDLE] = 1
        probabilities[self.all_pairs] = self.probabilities
        next_nodes = np.full(n_pairs, NO_NODE)
        next_nodes[self.all_pairs] = 0 if self.next_nodes is None else self.next_nodes
        return probabilities, next_nodes

    def is_close_to(self, other: "ControllerTable", tolerance: float) -> bool:
        """Whether both have the same nodes and rows, and nearly the same probabilities."""
        return (
            self.probabilities.shape == other.probabilities.shape
            and np.array_equal(np.asarray(self.pairs), np.asarray(other.pairs))
            and np.array_equal(np.asarray(self.next_nodes), np.asarray(other.next_nodes))
            and np.allclose(self.probabilities, other.probabilities, atol=tolerance)
        )
