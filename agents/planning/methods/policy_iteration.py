"""Policy iteration for the average cost (Howard, 1960).

Repeat two steps until the policy π stays the same:

    evaluation:   solve  g + h(s) = c(s, π(s)) + Σ P(s' | s, π(s)) h(s')  for g and h
    improvement:  π(s)  ←  the action of least  Q(s, a) = c(s, a) + Σ P(s' | s, a) h(s')

A policy on the way may have several recurrent classes, and so no single gain g. Evaluation is
regularised for that. The classes' values then differ vastly, and improvement first of all leads
towards the class of least gain, as in the multichain form of the method.
"""

import math

import numpy as np

from token_envs.arrays import Actions, Floats

from ..errors import CannotFinish
from ..markov.bellman import Backup, BellmanOperator, improve, select
from ..markov.certificate import Guess
from ..markov.linear_solver import LinearSolver
from .progress import Progress

REGULARISATION = 1e-10
ACCURACY = 1e-9  # of each linear solve


def policy_iteration(
    bellman: BellmanOperator, solver: LinearSolver, progress: Progress, policy: Actions
) -> Guess:
    """The optimal policy and its relative values, starting from `policy`."""
    tried = set()
    while True:
        backup = evaluate_policy(bellman, solver, policy)
        margin = max(bellman.tolerance(backup) / 4, bellman.rounding(backup))
        is_good = backup.action_values <= backup.action_values.min(axis=0) + margin
        improved = improve(policy, is_good)
        if np.array_equal(improved, policy):
            return Guess(backup.greedy_policy(margin), backup.values)

        tried.add(hash(policy.tobytes()))
        if hash(improved.tobytes()) in tried:
            raise CannotFinish("rounding errors led policy iteration back to an earlier policy")
        policy = improved
        progress.record(bellman, backup)


def evaluate_policy(bellman: BellmanOperator, solver: LinearSolver, policy: Actions) -> Backup:
    """The backup of a policy's relative values h.

    The residual c + Ph − h is the constant g once h is right. Each solve corrects h by the last
    residual, which removes the bias of regularising and the errors of rounding.
    """
    backup = bellman.backup(np.zeros(policy.shape))
    earlier_span = math.inf
    while True:
        residual: Floats = select(backup.action_values, policy) - backup.values
        span = float(np.ptp(residual))
        if span <= bellman.tolerance(backup) / 4 or not span < earlier_span / 2:
            return backup
        earlier_span = span

        step = solver.newton_step(policy, residual - residual.min(), REGULARISATION, ACCURACY)
        if step is None:
            raise CannotFinish("policy iteration could not solve a policy's equations")
        backup = bellman.backup(backup.values + step)
