"""Policy iteration for the average cost.

Each step is a Newton step on Th − h = g: it corrects h by the greedy policy's linear system.
That system is singular when a policy has several recurrent classes, so it is given a leak. The
leak acts on the correction alone and does not move the fixed point; a step with leak ε looks
about 1/ε slots ahead. It is lowered when that is all that keeps the bracket open.

A policy met on the way may trap the chain, and then has vast values. Those choose the next
policy, but the next correction starts from the last sound values again. That is policy iteration
for one discounted problem, which must end, and with a bracket no wider than it began with.

Steps start out rough, which is enough for most problems. An exact step never raises the top of the
bracket, so one that does is taken again more exactly.
"""

from collections.abc import Iterator

import numpy as np

from token_envs.arrays import Actions

from ..markov.bellman import Backup, PlanningProblem, Start, Step, chosen, first, last
from ..markov.direct import added

LEAST_LEAK, LEAK, CALM_LEAK, NEAR_LEAK, MOST_LEAK = 1e-26, 1e-9, 1e-6, 1e-3, 0.1
EXACT, FINEST = 1e-9, 1e-11  # relative accuracies of a solve
SOUND, BLOWN = 3, 100  # times the narrowest bracket so far
MAX_STEPS = 300


def policy_iteration(
    problem: PlanningProblem, start: Start | None, limit: int | None = None
) -> Iterator[Step]:
    """Improve `start`, by default the greedy baseline."""
    algebra, choices = problem.algebra, problem.algebra.choices
    greedy = last(choices)
    start = start or Start(greedy)
    initial = np.where(chosen(choices, start.policy), start.policy, greedy)
    point = base = Backup.at(problem, start.values)
    policy, flips, narrowest = initial, initial.size, base.width
    # Stretched values are right at long range, and mending the rest should not disturb that.
    leak, roughness = LEAK if start.values is None else NEAR_LEAK, algebra.roughness
    usual, stalled, tied_at = LEAK, 0, np.inf
    # Among exact ties, an improvement may climb through the states one step at a time.
    for _ in range(MAX_STEPS + 2 * policy.size if limit is None else limit):
        accuracy = max(roughness * _unrest(base, flips / policy.shape[1]), FINEST)
        trial, top = _corrected(base, policy, leak, accuracy)
        if trial and leak < 1e-13:  # values so vast come with noise, which a nearer look removes
            trial = _corrected(trial, policy, LEAK, accuracy)[0]
        if trial is None or not np.isfinite(trial.width):
            leak = min(1000 * leak, MOST_LEAK)
        elif roughness > EXACT and trial.width > BLOWN * narrowest:
            # Errors have chosen actions, and such a policy takes long to mend.
            base = Backup.at(problem, start.values)
            policy, narrowest, roughness = initial, base.width, EXACT
        elif accuracy > EXACT and trial.highs.max() > top + 0.1 * base.width:
            roughness /= 30
        else:
            point, progress = trial, base.width / max(trial.width, 1e-300)
            policy, flips = _improved(point, policy, min(point.width, narrowest))
            if progress < 2 and 0 < flips <= 3 and point.width < tied_at / 10:
                # A change is creeping along a line of ties, so they all go to idling at once.
                policy, tied_at = point.policy, point.width
            restless = flips and accuracy <= EXACT and point.width > narrowest / 2
            if (stalled := stalled + 1 if restless else 0) == 3 and LEAK / 10 < leak < CALM_LEAK:
                leak = usual = CALM_LEAK  # so far ahead, rounding errors add up and choose actions
            if not flips and progress < 10:
                leak = max(leak / 30, LEAST_LEAK)
            elif leak > usual and (flips < policy.shape[1] or progress > 2):
                leak /= 5
            if point.width <= SOUND * narrowest or not flips:
                base, narrowest = point, min(narrowest, point.width)
            else:
                roughness /= 3
        yield Step(point, 1, flips if point is trial else policy.size)


def _corrected(
    point: Backup, policy: Actions, leak: float, accuracy: float
) -> tuple[Backup | None, float]:
    """The next point, and the most that its top would be after an exact solve."""
    residual = point.residual(policy)
    change = point.problem.algebra.newton_step(policy, residual, leak, accuracy)
    top = point.lows.max() + residual.max()
    if change is None:
        return None, top
    change *= 1 - leak  # the next policy is then greedy for the discounted problem
    return Backup(point.problem, added(point.values, change)), top


def _unrest(point: Backup, flips_per_level: float) -> float:
    """From 0 to 1. A policy that is still changing does not deserve an accurate solve."""
    tolerance = point.tolerances.min()
    needed = 10 * tolerance / max(point.width, tolerance)  # to close the bracket in one step
    return float(min(max(min(flips_per_level, point.width * point.aim / tolerance), needed), 1))


def _improved(point: Backup, policy: Actions, width: float) -> tuple[Actions, int]:
    """The better policy, and the number of actions that changed.

    The incumbent stays unless it is beaten by more than a solve's error, or ties would flip for
    ever.
    """
    good = point.worth <= point.best + np.maximum(point.margin, 1e-4 * width)
    better = np.where(chosen(good, policy), policy, first(good))
    return better, int(np.count_nonzero(better != policy))
