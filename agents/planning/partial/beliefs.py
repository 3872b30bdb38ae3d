"""Beliefs: distributions over the system's states, given all that has been seen (Åström, 1965).

After the action a and the observation o, Bayes' rule turns the belief b into the *posterior*

    b'(s')  ∝  [s' shows o] Σ b(s) P(s' | s, a).

Buckets are seen, so they are no part of a belief. Nor is a state that can never be reached.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from token_envs.arrays import Array, Floats, Ints
from token_envs.model import Model
from token_envs.sampling import streams_from
from token_envs.system import System

from ..markov.graphs import reachable
from ..markov.matrices import Matrix, csr, origins_of, stacked, submatrix

OUTSIDE = -1  # the member that a posterior is, if it is none
SAME_BITS = 44  # two beliefs are one if each probability agrees in so many leading bits


@dataclass(frozen=True, eq=False)
class Pomdp:
    """A system on the states that can be reached, with what each one shows.

    Attributes:
        states: Their indices in the system.
        shows: By state, the index of its visible fields.
        transitions: Row `n_actions × s + a` is the next state's distribution.
    """

    system: System
    states: Ints
    shows: Ints
    transitions: Matrix

    @classmethod
    def of(cls, system: System) -> "Pomdp":
        bounds, successors, probabilities = system.rows
        n_actions = len(system.actions)
        any_action = csr(probabilities, successors, bounds[::n_actions], system.size)
        states = np.flatnonzero(reachable(any_action, system.start > 0))
        rows = np.add.outer(n_actions * states, np.arange(n_actions)).ravel()
        transitions = submatrix(csr(probabilities, successors, bounds, system.size), rows, states)
        return cls(system, states, Model(system).view.indices[states], transitions)

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return len(self.system.actions)

    def predicted(self, beliefs: Matrix, actions: Ints) -> Matrix:
        """b P: the next state's distribution, for each belief and its action."""
        columns = self.n_actions * beliefs.indices + actions[origins_of(beliefs)]
        by_row = csr(beliefs.data, columns, beliefs.indptr, self.transitions.shape[0])
        return by_row @ self.transitions


class Branches(NamedTuple):
    """The observations that can follow some distributions. Each is a *branch*."""

    bounds: Ints  # the branches of distribution i are those from `bounds[i]` up to `bounds[i + 1]`
    shows: Ints
    probabilities: Floats
    keys: Array  # a hash of each one's posterior


def conditioned(pomdp: Pomdp, predicted: Matrix) -> tuple[Branches, Matrix]:
    """Bayes' rule: each row's branches, and their posteriors."""
    rows = origins_of(predicted)
    shows = pomdp.shows[predicted.indices]
    order = np.lexsort((shows, rows))
    rows, shows = rows[order], shows[order]
    firsts = np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(shows, prepend=-1))
    bounds = np.append(firsts, order.size)

    joint = predicted.data[order]
    probabilities = np.add.reduceat(joint, firsts)
    joint /= probabilities.repeat(np.diff(bounds))
    posteriors = csr(joint, predicted.indices[order], bounds, predicted.shape[1])
    by_row = rows[firsts].searchsorted(np.arange(predicted.shape[0] + 1))
    return Branches(by_row, shows[firsts], probabilities, _keys_of(posteriors)), posteriors


@dataclass(frozen=True, eq=False)
class BeliefSet:
    """A finite set of beliefs, its *members*. The first are the *corners*, each sure of a state.

    Attributes:
        members: By member and state, the probability.
        keys: A hash of each member.
        start: By member, the probability that it is the first belief.
        branches: Those of member m and action a are in row `n_actions × m + a`.
    """

    pomdp: Pomdp
    members: Matrix
    keys: Array
    start: Floats
    branches: Branches

    @classmethod
    def corners(cls, pomdp: Pomdp) -> "BeliefSet":
        """The least set: the corners, and the beliefs at the start."""
        n_states = pomdp.states.size
        corners = sparse.eye_array(n_states, format="csr")
        branches = _branches_of(pomdp, corners)
        beliefs = cls(pomdp, corners, _keys_of(corners), np.zeros(n_states), branches)
        at_start, posteriors = conditioned(
            pomdp, sparse.csr_array(pomdp.system.start[None, pomdp.states])
        )
        beliefs = beliefs._with(posteriors, at_start.keys)
        beliefs.start[beliefs._find(at_start.keys)] = at_start.probabilities
        return beliefs

    @property
    def size(self) -> int:
        """The number of members."""
        return self.keys.size

    @cached_property
    def examples(self) -> Ints:
        """For each member, a state that it allows. All such show the same."""
        return np.asarray(self.members.indices[self.members.indptr[:-1]], np.int64)

    @property
    def shows(self) -> Ints:
        """By member, the index of its visible fields."""
        return self.pomdp.shows[self.examples]

    @cached_property
    def origins(self) -> Ints:
        """By branch, its row."""
        bounds = self.branches.bounds
        return np.arange(bounds.size - 1).repeat(np.diff(bounds))

    @cached_property
    def targets(self) -> Ints:
        """By branch, the member that its posterior is, or `OUTSIDE`."""
        return self._find(self.branches.keys)

    @cached_property
    def predictions(self) -> Matrix:
        """m P, by row."""
        return _predictions_of(self.pomdp, self.members)

    def grown(self, branches: Ints) -> "BeliefSet":
        """The set with the posteriors of some branches added, at the end."""
        members, actions = np.divmod(np.unique(self.origins[branches]), self.pomdp.n_actions)
        found, posteriors = conditioned(
            self.pomdp, self.pomdp.predicted(self.members[members], actions)
        )
        wanted = np.flatnonzero(np.isin(found.keys, self.branches.keys[branches]))
        return self._with(posteriors[wanted], found.keys[wanted])

    def _with(self, beliefs: Matrix, keys: Array) -> "BeliefSet":
        _, distinct = np.unique(keys, return_index=True)
        new = np.sort(distinct[self._find(keys[distinct]) == OUTSIDE])
        if not new.size:
            return self
        old, added = self.branches, _branches_of(self.pomdp, beliefs[new])
        added = added._replace(bounds=added.bounds[1:] + old.bounds[-1])
        return BeliefSet(
            self.pomdp,
            members=stacked([self.members, beliefs[new]]),
            keys=np.append(self.keys, keys[new]),
            start=np.pad(self.start, (0, new.size)),
            branches=Branches(*map(np.append, old, added)),
        )

    def _find(self, keys: Array) -> Ints:
        order = np.argsort(self.keys)
        found = order[self.keys.searchsorted(keys, sorter=order).clip(max=self.size - 1)]
        return np.where(self.keys[found] == keys, found, OUTSIDE)


def _predictions_of(pomdp: Pomdp, beliefs: Matrix) -> Matrix:
    """b P for each belief and then each action."""
    rows, actions = np.divmod(np.arange(beliefs.shape[0] * pomdp.n_actions), pomdp.n_actions)
    return pomdp.predicted(beliefs[rows], actions)


def _branches_of(pomdp: Pomdp, beliefs: Matrix) -> Branches:
    branches, _ = conditioned(pomdp, _predictions_of(pomdp, beliefs))
    return branches


def _keys_of(beliefs: Matrix) -> Array:
    """A hash that rounding seldom changes, so that two paths to one belief give one member."""
    dropped = 52 - SAME_BITS
    leading_bits = (beliefs.data.view(np.uint64) + (1 << dropped - 1)) >> dropped
    entries = streams_from(leading_bits + streams_from(beliefs.indices.astype(np.uint64) + 1))
    return np.asarray(np.add.reduceat(entries, beliefs.indptr[:-1]))
