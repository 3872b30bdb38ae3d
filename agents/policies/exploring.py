"""Tabulate a controller's step on the pairs of a memory and a state that can be reached.

This is a graph search from the start. Each distinct memory that it meets becomes a node.
"""

import reprlib
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache

import numpy as np

from ..support.deadlines import check_deadline
from .controller_table import ControllerTable

MAX_NODES = 100_000
MAX_PAIRS = 1_000_000  # or two for each state, if that is more
MAX_GROWTH = 10_000  # of a memory, in characters as it prints
NODES_TO_A_MEASUREMENT = 64
REPEATS = 2000  # questions that are asked again
ROUNDING = 1e-5

# From a memory and a state: the probability of each action, and the next memory.
Ask = Callable[[Hashable, int], tuple[tuple[float, ...], Hashable]]
# From a state and an action: the states that can follow.
Successors = Callable[[int, int], set[int]]


class NotFinite(ValueError):
    """A step describes no finite-state controller, or none within the limits."""


class Explorer:
    """Asks a step what it does, and remembers the answers.

    Attributes:
        memories: By node. The first is the start.
        rows: By node × `n_states` + state: the probabilities, and the next node.
    """

    def __init__(self, ask: Ask, start: Hashable, n_states: int) -> None:
        self.ask = ask
        self.n_states = n_states
        self.memories = [start]
        self.rows: dict[int, tuple[tuple[float, ...], int]] = {}
        self._nodes = {start: 0}
        self._max_pairs = max(MAX_PAIRS, 2 * n_states)

    def search(self, starts: Iterable[int], successors: Successors, horizon: int | None) -> None:
        """Add each pair that can be reached from the states `starts`, within any `horizon`."""
        successors = cache(successors)
        seen = {0: set(starts)}  # the states, by node
        pending = deque((0, state, 1) for state in seen[0])
        # Depth first, a memory that grows soon shows it. A horizon needs the shortest ways.
        take = pending.pop if horizon is None else pending.popleft
        while pending:
            node, state, slots = take()
            probabilities, memory = self.ask(self.memories[node], state)
            next_node = self._nodes.get(memory)
            if next_node is None:
                next_node = self._add_node(memory)
            self.rows[node * self.n_states + state] = probabilities, next_node
            if len(self.rows) > self._max_pairs:
                raise self._too_large(f"over {self._max_pairs:,} pairs of a memory and a state")
            if slots == horizon:
                continue

            known = seen.setdefault(next_node, set())
            for action, probability in enumerate(probabilities):
                if probability:
                    for successor in successors(state, action) - known:
                        known.add(successor)
                        pending.append((next_node, successor, slots + 1))

    def renumbered(self, numbers: Sequence[int], ask: Ask, n_states: int) -> "Explorer":
        """What has been found, with each state under another number, which several may share."""
        other = Explorer(ask, self.memories[0], n_states)
        other.memories, other._nodes = self.memories, self._nodes
        for pair, row in self.rows.items():
            node, state = divmod(pair, self.n_states)
            other.rows[node * n_states + numbers[state]] = row
        return other

    def fill_in(self) -> None:
        """Add the other pairs of a known memory and a state, wherever the step keeps to those."""
        for pair in range(len(self.memories) * self.n_states):
            if pair in self.rows:
                continue
            node, state = divmod(pair, self.n_states)
            try:
                probabilities, memory = self.ask(self.memories[node], state)
            except ValueError:  # a step need have no answer at a pair that cannot be reached
                continue
            if memory in self._nodes:
                self.rows[pair] = probabilities, self._nodes[memory]

    def confirm(self, ask_again: Ask, repeats: int = REPEATS) -> None:
        """Ask about pairs at random, and refuse a step that answers otherwise than it did."""
        pairs = np.random.default_rng(0).choice(list(self.rows), repeats)
        for pair in pairs.tolist():
            node, state = divmod(pair, self.n_states)
            probabilities, next_node = self.rows[pair]
            again, memory = ask_again(self.memories[node], state)
            differs = any(abs(p - q) > ROUNDING for p, q in zip(probabilities, again, strict=True))
            if differs or self._nodes.get(memory) != next_node:
                raise NotFinite(
                    "the controller's step is not a function of its arguments: it gave two results "
                    f"for the memory {reprlib.repr(self.memories[node])} and one observation. Keep "
                    "all that it remembers in its memory, and return probabilities, not draws"
                )

    def table(self) -> ControllerTable:
        """What has been found."""
        pairs = sorted(self.rows)
        probabilities = np.array([self.rows[pair][0] for pair in pairs])
        if len(self.memories) == 1 and len(pairs) == self.n_states:
            return ControllerTable.memoryless(probabilities)
        next_nodes = np.array([self.rows[pair][1] for pair in pairs])
        return ControllerTable(probabilities, self.n_states, next_nodes, np.array(pairs))

    def _add_node(self, memory: Hashable) -> int:
        node = self._nodes[memory] = len(self.memories)
        self.memories.append(memory)
        if node == MAX_NODES:
            raise self._too_large(f"over {MAX_NODES:,} memories")
        if node % NODES_TO_A_MEASUREMENT == 0:
            check_deadline()
            if _length_of(memory) > _length_of(self.memories[0]) + MAX_GROWTH:
                raise self._too_large("ever longer memories")
        return node

    def _too_large(self, what: str) -> NotFinite:
        self.confirm(self.ask)  # a step that draws its next memory is told that instead
        return NotFinite(
            f"the controller can reach {what}. If its memory grows without end, bound it, as in "
            "min(memory + 1, 100)"
        )


def _length_of(memory: Hashable) -> float:
    try:
        return len(repr(memory))
    except (RecursionError, ValueError):  # it is nested too deeply, or has too many digits
        return np.inf
