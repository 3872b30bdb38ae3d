"""How large must the buckets be?"""

import bisect
import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from token_envs import checks
from token_envs.model import Model

from ...policies.base import MAX_STATES
from ...support.caveats import Caveats, ShowsCaveats
from ..chains.averages import relative_gap
from ..markov.mdp import fits
from ..optimum.solution import monitor_for, token_solution
from .solver import constrained_bracket

LARGEST = 4096
STALLED = 64  # from so many of the dearest action, a gap that no longer falls never will
NOISE = 1e-7


@dataclass(frozen=True, repr=False)
class Sizing(ShowsCaveats):
    """A bucket size, and how close it comes.

    Attributes:
        b_max: The size.
        cost: The token optimum there.
        bound: The constrained optimum, at the rates that the buckets really refill at.
        gap: (cost − bound) / |bound|.
        caveats: Those of the optimum at that size.
    """

    b_max: int
    cost: float
    bound: float
    gap: float
    caveats: Caveats = field(default=(), repr=False, compare=False)


def size_buckets(
    model: Model, within: float, largest: int, time_limit: float | None, progress: bool | None
) -> Sizing:
    """The least `b_max` whose optimum is `within` a fraction of the constrained one."""
    within = checks.positive("within", within)
    if getattr(model, "rule", None) is not None:
        raise ValueError(
            "a restart empties a TokenBucket, so no size need come near the constrained optimum; "
            "compare some with sweep(env, {'b_max': [1, 2, 5, 10]})"
        )
    least = math.ceil(model.system.spends.max(initial=1))
    largest = checks.integer("largest", largest, least, MAX_STATES)
    model = model.resized(least)
    sizes = range(least + 1, largest + 1)
    largest = least + bisect.bisect(sizes, False, key=lambda b_max: not fits(model.resized(b_max)))
    monitor = monitor_for(model, time_limit)

    @cache
    def constrained_optimum() -> tuple[float, float]:
        floor, bound = constrained_bracket(_without_buckets(model))
        monitor.offer(floor)
        return floor, bound

    @cache
    def sizing(b_max: int) -> Sizing:
        monitor.label = f"trying b_max={b_max}"
        floor, bound = constrained_optimum()
        best = token_solution(model.resized(b_max), floor=floor, with_caps=True)
        monitor.offer(floor, best.cost, lambda: best.policy)
        return Sizing(b_max, best.cost, bound, relative_gap(best.cost, bound), best.caveats)

    def search() -> Sizing:
        """Double the size until it is enough, and then bisect."""
        too_small = least - 1
        size = least
        while sizing(size).gap > within:
            reason = _why_hopeless(model, sizing, size, size == largest, within)
            if reason:
                raise ValueError(
                    f"no b_max up to {largest:,} is within {100 * within:g}% of the constrained "
                    f"optimum, {sizing(size).bound:.9g}; {reason}"
                )
            too_small = size
            size = min(2 * size, largest)

        def is_enough(b_max: int) -> bool:
            return sizing(b_max).gap <= within

        return sizing(bisect.bisect_left(range(size), True, too_small + 1, key=is_enough))

    return monitor.run(search, progress)


def _without_buckets(model: Model) -> Model:
    """The constrained problem at the rates of the buckets, which steady refill may round down."""
    system = copy.copy(model.system)
    vars(system).pop("digest", None)
    system.rates = np.array([bucket.rate for bucket in model.buckets])
    return replace(model, system=system).resized(None)


def _why_hopeless(
    model: Model, sizing: Callable[[int], Sizing], b_max: int, is_last: bool, within: float
) -> str | None:
    """Why no larger size need be tried, if that is so."""
    gap = sizing(b_max).gap
    about_gap = f"the gap at {b_max:,} is {100 * gap:.3g}%"
    if is_last or not model.system.budgets:
        return about_gap
    if gap == np.inf:
        return "a gap to an optimum of zero has no meaning"
    if b_max >= STALLED * model.system.spends.max(initial=1):
        fall = sizing(b_max // 2).gap - gap
        if fall < NOISE < gap - within:
            return f"{about_gap}, and has stopped falling"
    return None
