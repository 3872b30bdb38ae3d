"""How large must the buckets be?"""

import bisect
from dataclasses import dataclass
from functools import cache
from typing import Any

from token_envs import checks

from ...support.limits import MAX_STATES
from ...support.stacks import model_of
from ..outcome import relative_gap
from ..tokens import token_solution
from .solver import solve_constrained

LARGEST = 4096


@dataclass(frozen=True)
class Sizing:
    """A bucket size, and how close it comes.

    Attributes:
        b_max: The size.
        cost: The token optimum there.
        bound: The constrained optimum.
        gap: cost / bound − 1.
    """

    b_max: int
    cost: float
    bound: float
    gap: float


def smallest_bucket(env: Any, within: float = 0.01, *, largest: int = LARGEST) -> Sizing:
    """The least `b_max` whose optimum is within a fraction of the constrained optimum.

    All buckets get the same size. The cost never rises with it, so the search bisects.

    Args:
        env: The environment. Its own `b_max` is ignored.
        within: The fraction: 0.01 is 1%.
        largest: The greatest size to try. The planner's state limit applies too.

    Returns:
        That `b_max`, its `cost`, the `bound` and the `gap` between them.

    Raises:
        ValueError: If no size up to `largest` comes close enough.
        SolverError: If an optimum cannot be certified.
    """
    within, model = checks.positive("within", within), model_of(env)
    sizes = range(1, checks.integer("largest", largest, 1, MAX_STATES) + 1)
    largest = bisect.bisect(sizes, MAX_STATES, key=lambda b: model.resized(b).layout.size) or 1
    bound = solve_constrained(model).cost

    @cache
    def sizing(b_max: int) -> Sizing:
        cost = token_solution(model.resized(b_max)).cost
        return Sizing(b_max, cost, bound, relative_gap(cost, bound))

    low, high = 0, 1
    while sizing(high).gap > within:
        if high == largest:
            raise ValueError(
                f"no b_max up to {largest:,} is within {100 * within:g}% of the constrained "
                f"optimum; the gap there is {100 * sizing(high).gap:.3g}%"
            )
        low, high = high, min(2 * high, largest)
    first = bisect.bisect_left(range(high), True, low + 1, key=lambda b: sizing(b).gap <= within)
    return sizing(first)
