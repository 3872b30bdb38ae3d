"""Write each posterior as a mixture of members, by revealing the state of some slots ago.

A posterior that is a member stands for itself. For any other, the agent is told its past states,
the oldest first, until its belief is a member. That takes no search, since Bayes' rule is linear:

    if  b = Σ w(m) m,  then  b P = Σ w(m) m P,

and each m P has been written as a mixture before. So every member keeps a *stand-in*, the mixture w
that would stand for it if it were none. These are the failure links of Aho and Corasick (1975),
and are found in the same way, breadth first from the corners.
"""

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.compiled import kernel

from ..markov.matrices import Matrix, csr
from .beliefs import OUTSIDE, BeliefSet

Mixture = tuple[Ints, Floats]  # some members, and their weights


def revealed(beliefs: BeliefSet) -> Matrix:
    """By branch and member: the probability of the branch, times the member's weight in it."""
    pomdp = beliefs.pomdp
    n_first = max(pomdp.states.size, np.flatnonzero(beliefs.start)[-1] + 1)
    first_members = beliefs.members[:n_first]
    weights, members, bounds = _mixtures(
        _arrays_of(pomdp.transitions),
        _arrays_of(first_members),
        beliefs.shows,
        beliefs.branches.bounds,
        beliefs.branches.shows,
        beliefs.branches.probabilities,
        beliefs.targets,
    )
    return csr(weights, members, bounds, beliefs.size)


def _arrays_of(matrix: Matrix) -> tuple[Ints, Ints, Floats]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel
def _mixtures(
    transitions: tuple[Ints, Ints, Floats],
    first_members: tuple[Ints, Ints, Floats],
    shown_by_member: Ints,
    bounds: Ints,
    shown_by_branch: Ints,
    probabilities: Floats,
    targets: Ints,
) -> tuple[Floats, Ints, Ints]:
    n_members = shown_by_member.size
    n_actions = (bounds.size - 1) // n_members
    n_corners = (transitions[0].size - 1) // n_actions
    nothing = np.zeros(0, np.int64), np.zeros(0)
    mixtures = [nothing] * targets.size
    stand_ins = [nothing] * n_members
    is_queued = np.zeros(n_members, np.bool_)
    queue = list(range(first_members[0].size - 1))
    for member in queue:
        stand_ins[member] = _row(first_members, member)
        is_queued[member] = True

    scratch = np.zeros(n_members)
    for member in queue:  # which grows
        for action in range(n_actions):
            row = n_actions * member + action
            if member < n_corners:
                members, weights = _row(transitions, row)
            else:
                members, weights = _moved(stand_ins[member], action, bounds, mixtures, scratch)

            for branch in range(bounds[row], bounds[row + 1]):
                fits = shown_by_member[members] == shown_by_branch[branch]
                target = targets[branch]
                if target == OUTSIDE:
                    mixtures[branch] = members[fits], weights[fits]
                    continue
                mixtures[branch] = np.array([target]), probabilities[branch : branch + 1]
                if not is_queued[target]:
                    stand_ins[target] = members[fits], weights[fits] / probabilities[branch]
                    is_queued[target] = True
                    queue.append(target)
    return _joined(mixtures)


@kernel
def _moved(
    stand_in: Mixture, action: int, bounds: Ints, mixtures: list[Mixture], scratch: Floats
) -> Mixture:
    """Σ w(m) m P, as a mixture. `scratch` holds zeros, before and after."""
    n_actions = (bounds.size - 1) // scratch.size
    found = []
    for member, weight in zip(stand_in[0], stand_in[1]):  # noqa: B905
        row = n_actions * member + action
        for branch in range(bounds[row], bounds[row + 1]):
            successors, chances = mixtures[branch]
            for successor, chance in zip(successors, chances):  # noqa: B905
                if scratch[successor] == 0 and weight * chance > 0:
                    found.append(successor)
                scratch[successor] += weight * chance
    members = np.array(found)
    weights = scratch[members]
    scratch[members] = 0
    return members, weights


@kernel
def _row(matrix: tuple[Ints, Ints, Floats], row: int) -> Mixture:
    bounds, columns, entries = matrix
    return columns[bounds[row] : bounds[row + 1]], entries[bounds[row] : bounds[row + 1]]


@kernel
def _joined(mixtures: list[Mixture]) -> tuple[Floats, Ints, Ints]:
    bounds = np.zeros(len(mixtures) + 1, np.int64)
    for i, (members, _) in enumerate(mixtures):
        bounds[i + 1] = bounds[i] + members.size
    all_members = np.empty(bounds[-1], np.int64)
    all_weights = np.empty(bounds[-1])
    for i, (members, weights) in enumerate(mixtures):
        for k in range(members.size):
            all_members[bounds[i] + k] = members[k]
            all_weights[bounds[i] + k] = weights[k]
    return all_weights, all_members, bounds
