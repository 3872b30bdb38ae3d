"""Value iteration, where it beats solving linear systems.

Modified policy iteration (Puterman and Shin, 1978) follows each Bellman backup by some sweeps of
the greedy policy alone, which cost a fraction as much. With r = Th − h,

    h  ←  h + τ r,        r  ←  (1 − τ) r + τ P r.

The span of r falls as fast as the policy's chain mixes. So the first few sweeps show whether the
method will finish soon, and if not it stops.

In a small model, picking out a policy's chain takes longer than its sweeps save. That gets backups
alone.
"""

import math
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ...support.deadlines import check_deadline
from ..markov.bellman import BellmanOperator, improve
from ..markov.certificate import Guess
from ..markov.matrices import Matrix, is_large
from ..markov.sparse_mdp import SparseMdp
from ..methods.progress import Progress

DAMPING = 0.95
MAX_SWEEPS = 300  # about what policy iteration with Krylov steps costs
SWEEPS_TO_A_ROUND = 16
# Sweeps end when they have cut the span by the share of actions that just changed, within this
# range.
REDUCTION_RANGE = (1e-6, 0.1)
FIRST_BACKUPS = 32  # in a maze, the span hardly falls until the news has reached every state
BACKUPS_TO_A_LOOK = 4


class Result(NamedTuple):
    """The last greedy policy and its values, and whether the gain bounds had met."""

    guess: Guess
    has_converged: bool


def value_iteration(bellman: BellmanOperator, progress: Progress) -> Result:
    """Iterate until the gain bounds meet, or until that is seen to be far off."""
    mdp = bellman.mdp
    if is_large(mdp.size):
        return modified_policy_iteration(bellman, progress)
    damping = 1.0 if mdp.restart else DAMPING  # a restart already keeps a chain from being periodic
    values = np.zeros(mdp.shape)
    spans = []
    while True:
        for _ in range(BACKUPS_TO_A_LOOK - 1):
            values += damping * (bellman.action_values(values).min(axis=0) - values)
        values -= values.flat[0]
        backup = bellman.backup(values)
        tolerance = bellman.tolerance(backup)
        spans.append(backup.span)
        done = BACKUPS_TO_A_LOOK * len(spans)
        is_hopeful = done < FIRST_BACKUPS or (
            done + sweeps_needed(spans[-3], spans[-1], 2 * BACKUPS_TO_A_LOOK, tolerance)
            <= MAX_SWEEPS
        )
        if backup.span <= tolerance or not is_hopeful:
            greedy = backup.greedy_policy(margin=tolerance / 4)
            return Result(Guess(greedy, values), has_converged=backup.span <= tolerance)
        progress.count()
        values = values + damping * backup.change


def modified_policy_iteration(bellman: BellmanOperator, progress: Progress) -> Result:
    """The same, with sweeps of the greedy policy between the backups."""
    mdp = bellman.mdp
    values = np.zeros(mdp.shape)
    policy = None
    sweeps_left = MAX_SWEEPS
    is_hopeful = True
    while True:
        backup = bellman.backup(values)
        tolerance = bellman.tolerance(backup)
        greedy = backup.greedy_policy(margin=tolerance / 4)
        if backup.span <= tolerance or not is_hopeful:
            return Result(Guess(greedy, values), has_converged=backup.span <= tolerance)
        progress.record(bellman, backup)

        changed_share = 1.0 if policy is None else np.count_nonzero(greedy != policy) / mdp.size
        if changed_share:
            policy = greedy
            chain = mdp.chain(policy)
        reduction = float(np.clip(10 * changed_share, *REDUCTION_RANGE))
        goal = max(reduction * backup.span, tolerance / 2)
        sweeps = _sweep(chain, backup.change.ravel() - backup.lower, goal)
        values = values + sweeps.step.reshape(mdp.shape)

        sweeps_left -= sweeps.n_sweeps + len(mdp.choices)
        final_tolerance = bellman.costs.tolerance(backup.upper, bellman.rtol)
        needed = sweeps_needed(backup.span, sweeps.span, sweeps.n_sweeps, final_tolerance)
        is_hopeful = needed <= sweeps_left


class _Sweeps(NamedTuple):
    step: Floats
    n_sweeps: int
    span: float


def _sweep(chain: Matrix, residual: Floats, goal: float) -> _Sweeps:
    """One round. A restart would add the same to every state, so `chain` can do without it."""
    step = np.zeros(residual.size)
    count = 0
    span = math.inf
    while count < SWEEPS_TO_A_ROUND and span > goal:
        check_deadline()
        step += residual
        moved = chain @ residual
        moved *= DAMPING
        residual *= 1 - DAMPING
        residual += moved
        span = float(np.ptp(residual))
        count += 1
    step -= step[0]
    return _Sweeps(DAMPING * step, count, span)


def sweeps_needed(before: float, after: float, sweeps: int, goal: float) -> float:
    """How many more would bring an error down to `goal`, at the pace of the last `sweeps`."""
    if after <= goal:
        return 0.0
    if not after < before:
        return math.inf
    return sweeps * math.log(after / goal) / math.log(before / after)


def look_ahead(
    mdp: SparseMdp, costs: Floats, guess: Guess, discount: float, slots: int, margin: float
) -> Guess:
    """`slots` Bellman backups, for `costs` by action and state, with the policy improved by each.

    In a maze, policy improvement carries the news of a way out one state further for each linear
    solve. A backup does the same for far less. The policy must note each step of the way as it is
    found, since afterwards standing still may tie with it.
    """
    policy, values, _ = guess
    assert values is not None
    for _ in range(slots):
        check_deadline()
        action_values = mdp.expected(discount * values)
        action_values += costs
        values = action_values.min(axis=0)
        policy = improve(policy, action_values <= values + margin)
    return Guess(policy, values - values.flat[0])
