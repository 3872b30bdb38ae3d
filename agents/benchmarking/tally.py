"""Count the visits of a run to each state and action. Its regret follows from those alone."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Ints
from token_envs.hooks import RESET
from token_envs.problem import Problem

from ..scoring.regret.charges import Charges
from ..support.files import Document

STRAY = -3  # a step that is in no table of the task: a fleet's, or one with other parameters
MOST_WAITING = 100_000
NO_REGRET: Document = {"regret": None, "violation": None, "resets": None}


class Visits(NamedTuple):
    """The distinct entries of a trail, which may be `STRAY`, and how often each has come."""

    entries: Ints
    counts: Ints

    def scores(self, problem: Problem) -> Document:
        """The regret and the violation of these steps, and the resets after the first."""
        resets = {"resets": max(int(self.counts[self.entries == RESET].sum()) - 1, 0)}
        if STRAY in self.entries:
            return NO_REGRET | resets
        is_step = self.entries >= 0
        steps = self.entries[is_step], self.counts[is_step]
        charges = Charges.of(problem)
        violation = tuple(charges.violation(*steps).tolist())
        return {"regret": charges.expected_regret(*steps), "violation": violation} | resets


class Tally:
    """Takes the entries of trails as they come.

    Attributes:
        steps: Those among them.
        at_marks: The visits as they stood when the steps reached each of some `marks`.
    """

    def __init__(self, marks: Sequence[int] = ()) -> None:
        self.steps = 0
        self.at_marks: dict[int, Visits] = {}
        self._marks = sorted(marks, reverse=True)
        self._counted = Visits(np.zeros(0, np.int64), np.zeros(0, np.int64))
        self._waiting: list[int] = []
        self._lock = threading.RLock()

    def add(self, entries: list[int]) -> None:
        """Count some pairs, resets and stray steps."""
        with self._lock:
            self._waiting += entries
            self.steps += len(entries) - entries.count(RESET)
            while self._marks and self.steps >= self._marks[-1]:
                self.at_marks[self._marks.pop()] = self.visits()
            if len(self._waiting) > MOST_WAITING:
                self.visits()

    def visits(self) -> Visits:
        """All so far."""
        with self._lock:
            waiting = np.array(self._waiting, np.int64)
            self._waiting = []
            entries, where = np.unique(
                np.append(self._counted.entries, waiting), return_inverse=True
            )
            counts = np.bincount(where, np.append(self._counted.counts, np.ones(waiting.size)))
            self._counted = Visits(entries, counts.astype(np.int64))
            return self._counted
