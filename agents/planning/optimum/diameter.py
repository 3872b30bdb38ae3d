"""The diameter of an MDP (Jaksch, Ortner and Auer, 2010):

    D = max over s ≠ t of T(s, t),        T(s, t) = 1 + min PT(·, t)(s, a),        T(t, t) = 0.

T is the least expected time from s to t. Policy iteration finds it for one target at a time. Its
values only fall, so a target is left as soon as they are all below the longest time yet found.
"""

import math

import numpy as np
from scipy.sparse import csgraph

from token_envs.arrays import Actions, Floats, Ints

from ...support.progress import Progress
from ...support.threads import serial_blas
from ..dispatcher import solvers
from ..errors import SolverError
from ..markov.bellman import first_true, improve
from ..markov.graphs import Parts, leads_to, strong_components
from ..markov.matrices import submatrix
from ..markov.mdp import Mdp
from ..markov.sparse_mdp import SparseMdp

MAX_ITERATIONS = 1000
TIE = 1e-12  # between two times, relative to them


@serial_blas()
def diameter_of(mdp: Mdp, report: Progress) -> float:
    """D, among the states that can be reached. It is infinite unless each leads to each."""
    states = np.flatnonzero(mdp.can_be_reached)
    if np.ptp(strong_components(mdp.graph)[states]):
        return math.inf
    if states.size == 1:
        return 0.0
    part = _restricted(mdp.explicit, states)

    longest = 0.0
    policy = first_true(part.choices)
    for done, target in enumerate(reversed(range(states.size))):  # the last tend to be the hardest
        policy = _leading_to(target, part, policy)
        policy, time = _longest_time_to(target, part, policy, enough=longest)
        longest = max(longest, time)
        report(done + 1)
    return longest


def _restricted(mdp: SparseMdp, states: Ints) -> SparseMdp:
    choices = mdp.choices.reshape(-1, mdp.size)[:, states, None]
    rows = np.add.outer(mdp.size * np.arange(len(choices)), states).ravel()
    start = mdp.start.ravel()[states, None]
    return SparseMdp(submatrix(mdp.matrix, rows, states), choices, start, Parts([states.size]))


def _leading_to(target: int, mdp: SparseMdp, policy: Actions) -> Actions:
    """`policy` wherever it leads to the target, and elsewhere the likeliest step towards that."""
    is_led = leads_to(mdp.chain(policy), np.arange(mdp.size) == target)
    if is_led.all():
        return policy
    distances = csgraph.dijkstra(mdp.any_action.T, indices=target, unweighted=True)
    moves = mdp.matrix.tocoo()
    is_closer = distances[moves.col] < distances[moves.row % mdp.size]
    chances = np.bincount(moves.row, moves.data * is_closer, mdp.choices.size)
    towards = chances.reshape(mdp.choices.shape).argmax(axis=0)
    return np.where(is_led[:, None], policy, towards).astype(np.uint8)


def _longest_time_to(
    target: int, mdp: SparseMdp, policy: Actions, enough: float
) -> tuple[Actions, float]:
    """The quickest policy and the greatest T(s, target), or else any that is below `enough`."""
    for _ in range(MAX_ITERATIONS):
        times = _times_to(target, mdp, policy)
        ahead = np.where(mdp.choices, mdp.expected(times), np.inf)
        improved = improve(policy, ahead <= ahead.min(axis=0) * (1 + TIE))
        if times.max() <= enough or np.array_equal(improved, policy):
            return improved, float(times.max())
        policy = improved
    raise SolverError(f"the diameter was not found in {MAX_ITERATIONS} rounds of policy iteration")


def _times_to(target: int, mdp: SparseMdp, policy: Actions) -> Floats:
    """From each state, the expected time to the target under one policy."""
    chain = mdp.chain(policy)
    is_target = np.arange(mdp.size) == target
    away = np.flatnonzero(~is_target)
    exits = (chain @ is_target.astype(np.float64))[away]
    factors = solvers.chain_solver().factors(submatrix(chain, away, away), exits)
    times = np.insert(factors.solve(np.ones(away.size), "N"), target, 0)
    if not np.isfinite(times).all():
        raise SolverError("the diameter was not found: some times are too long for 64 bits")
    return times
