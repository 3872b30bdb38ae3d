"""How large must the buckets be?"""

import bisect
import copy
import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.model import Model

from ...adapters import EnvLike, model_of
from ...policies.limits import MAX_STATES
from ..markov.mdp import fits
from ..outcome import relative_gap
from ..solution import monitor_for
from ..tokens import token_solution
from .solver import constrained_bracket

LARGEST = 4096
STALLED = 64


@dataclass(frozen=True)
class Sizing:
    """A bucket size, and how close it comes.

    Attributes:
        b_max: The size.
        cost: The token optimum there.
        bound: The constrained optimum, at the rates that the buckets really refill at.
        gap: cost / bound − 1.
    """

    b_max: int
    cost: float
    bound: float
    gap: float


def smallest_bucket(
    env: EnvLike,
    within: float = 0.01,
    *,
    largest: int = LARGEST,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Sizing:
    """The least `b_max` whose optimum is within a fraction of the constrained optimum.

    All buckets get the same size. The cost never rises with it, so the search bisects.

    Args:
        env: The environment. Its own `b_max` is ignored.
        within: The fraction: 0.01 is 1%.
        largest: The greatest size to try. The planner's state limit applies too.
        time_limit: The most seconds for the whole search.
        progress: As for `solve`.

    Returns:
        That `b_max`, its `cost`, the `bound` and the `gap` between them.

    Raises:
        ValueError: If no size up to `largest` comes close enough.
        SolverError: If time runs out, or an optimum cannot be certified. It carries the best
            `policy` of any size so far, and the bracket from the bound to its cost.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import smallest_bucket
        >>> smallest_bucket(gym.make("token_envs:TokenAoII-v0"), within=0.2).b_max
        5
    """
    within, model = checks.positive("within", within), model_of(env)
    least = math.ceil(model.system.spends.max(initial=1))
    sizes = range(least + 1, checks.integer("largest", largest, least, MAX_STATES) + 1)
    model = model.resized(least)
    largest = least + bisect.bisect(sizes, False, key=lambda b: not fits(model.resized(b)))
    monitor = monitor_for(model, time_limit)

    @cache
    def optima() -> tuple[float, float]:
        low, bound = constrained_bracket(_without_buckets(model))
        monitor.offer(low)
        return bound, low

    @cache
    def sizing(b_max: int) -> Sizing:
        monitor.label, (bound, low) = f"trying b_max={b_max}", optima()
        best = token_solution(model.resized(b_max), floor=low)
        monitor.offer(low, best.cost, lambda: best.policy)
        return Sizing(b_max, best.cost, bound, relative_gap(best.cost, bound))

    def smallest() -> Sizing:
        low, high = least - 1, least
        while (found := sizing(high)).gap > within:
            if reason := _hopeless(model, found, high == largest, within, sizing):
                raise ValueError(
                    f"no b_max up to {largest:,} is within {100 * within:g}% of the constrained "
                    f"optimum, {found.bound:.9g}; {reason}"
                )
            low, high = high, min(2 * high, largest)
        return sizing(
            bisect.bisect_left(range(high), True, low + 1, key=lambda b: sizing(b).gap <= within)
        )

    return monitor.run(smallest, model.resized(largest).layout.size, progress)


def _without_buckets(model: Model) -> Model:
    """The constrained problem at the rates of the buckets, which steady refill may round down."""
    system = copy.copy(model.system)
    vars(system).pop("digest", None)
    system.rates = np.array([bucket.rate for bucket in model.buckets])
    return replace(model, system=system).resized(None)


def _hopeless(model: Model, found: Sizing, last: bool, within: float, sizing: Any) -> str | None:
    """Why no larger size need be tried."""
    gap = f"the gap at {found.b_max:,} is {100 * found.gap:.3g}%"
    if last or not model.system.budgets:
        return gap
    if found.gap == np.inf:
        return "a gap to an optimum of zero has no meaning"
    if (
        found.b_max >= STALLED * model.system.spends.max(initial=1)
        and found.gap - within > 1e-7 > sizing(found.b_max // 2).gap - found.gap
    ):
        return f"{gap}, and has stopped falling"
    return None
