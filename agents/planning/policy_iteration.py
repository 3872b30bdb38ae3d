"""Policy iteration for the average cost.

Each step is a Newton step on Th − h = g: it corrects h by the greedy policy's linear system.
That system is singular when a policy has several recurrent classes, so it is given a leak. The
leak acts on the correction alone and does not move the fixed point; a step with leak ε looks
about 1/ε slots ahead.

A bold run uses a tiny leak throughout, and needs few steps. It can lose its way among ties and
among policies that trap the chain, so at the first sign of trouble a careful run takes over.
That one starts from a large leak, where it behaves like value iteration, and lowers it slowly.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Bools, Floats

from .algebra.direct import Direct
from .plan import Plan, not_converged, tolerance_for

MAX_STEPS, BOLD_STEPS = 500, 25
FIRST_LEAK, LAST_LEAK = 0.1, 1e-9
BLOWN = 30  # a bold step may widen the bracket this many times
SETTLED = 1.0  # a rough run stops when fewer actions than this change, per level


class Point(NamedTuple):
    """Values h, each action's one-step change in them, and the bracket."""

    values: Floats
    idle: Floats
    update: Floats
    low: float
    high: float
    tolerance: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def plan(self) -> Plan:
        return Plan(self.idle - self.update, self.low, self.tolerance / 4)


def policy_iteration(
    algebra: Direct,
    start: Bools | None = None,
    cost: Floats | None = None,
    max_steps: int | None = None,
) -> Plan:
    """Improve `start`, by default the greedy baseline, until it is certified optimal.

    `cost` replaces the system's own.
    """
    cost = algebra.mdp.cost if cost is None else cost
    # Among exact ties, an improvement may climb through the levels one step at a time.
    max_steps = max_steps or MAX_STEPS + 2 * sum(b.capacity for b in algebra.mdp.model.buckets)
    return bold(algebra, start, cost, min(max_steps, BOLD_STEPS)) or _careful(
        algebra, cost, max_steps
    )


def bold(
    algebra: Direct, start: Bools | None, cost: Floats, steps: int = BOLD_STEPS, rough: bool = False
) -> Plan | None:
    """None means trouble. A `rough` run stops once the policy has nearly settled."""
    mdp = algebra.mdp
    policy = mdp.allowed if start is None else start & mdp.allowed
    point, changed = _survey(algebra, cost, np.zeros(mdp.shape)), 1.0
    narrowest = point.width
    for _ in range(steps):
        # A policy that is still changing does not deserve an accurate solve.
        accuracy = max(0.005 * changed, 0.1 * point.tolerance / max(point.width, point.tolerance))
        trial = _step(algebra, cost, point, policy, LAST_LEAK, accuracy)
        if trial is None or not trial.width <= BLOWN * max(narrowest, point.tolerance):
            break
        point, narrowest = trial, min(narrowest, trial.width)
        policy, changed = _improve(point, policy)
        if point.width <= point.tolerance or (rough and changed < SETTLED):
            return point.plan()
    return None


def _careful(algebra: Direct, cost: Floats, steps: int) -> Plan:
    point = _survey(algebra, cost, np.zeros(algebra.mdp.shape))
    policy, leak, floor = algebra.mdp.allowed, FIRST_LEAK, point.low
    for _ in range(steps):
        # The top of the bracket falls steadily only if errors are small beside its way down.
        floor = max(floor, point.low)
        accuracy = (
            1e-4 * max(point.high - floor, point.tolerance) / max(point.width, point.tolerance)
        )
        trial = _step(algebra, cost, point, policy, leak, accuracy)
        if trial is None:
            leak = min(10 * leak, FIRST_LEAK)
            continue
        point = trial
        if point.width <= point.tolerance:
            return point.plan()
        policy, changed = _improve(point, policy)
        if changed < 2 or leak > 1e-3:
            leak = max(leak / 2.5, LAST_LEAK)
    raise not_converged("policy iteration", steps, floor, point.high)


def _step(
    algebra: Direct, cost: Floats, point: Point, policy: Bools, leak: float, accuracy: float
) -> Point | None:
    residual = np.where(policy, point.update, point.idle)
    residual -= residual.mean()
    change = algebra.correction(policy, residual, leak, min(max(accuracy, 1e-10), 0.01))
    return None if change is None else _survey(algebra, cost, point.values + change)


def _improve(point: Point, policy: Bools) -> tuple[Bools, float]:
    """The better policy, and the number of actions that changed per level.

    The incumbent stays unless it is clearly beaten, or near-ties would flip for ever.
    """
    advantages = point.idle - point.update
    flips = (np.abs(advantages) > point.tolerance / 4) & ((advantages > 0) != policy)
    return policy ^ flips, np.count_nonzero(flips) / policy.shape[1]


def _survey(algebra: Direct, cost: Floats, values: Floats) -> Point:
    values -= values.mean()
    outlook = algebra.expectations(values)
    outlook -= values
    outlook += cost.T[..., None]
    idle, update = outlook
    update[~algebra.mdp.allowed] = np.inf
    best, tolerance = np.minimum(idle, update), tolerance_for(cost, values)
    return Point(values, idle, update, float(best.min()), float(best.max()), tolerance)
