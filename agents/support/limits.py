"""How large a model may be, and the error of a solver that falls short."""

import math
from typing import Any

MAX_STATES = 12_000_000


class SolverError(RuntimeError):
    """A solver could not certify an answer. It says how far it got.

    Attributes:
        policy: The best `Policy` so far, or None.
        lower_bound: No policy costs less.
        upper_bound: `policy` costs no more.
    """

    policy: Any = None
    lower_bound, upper_bound = -math.inf, math.inf


def check_size(states: int, limit: int = MAX_STATES, work: str = "exact work") -> None:
    if states > limit:
        raise ValueError(
            f"the model has {states:,} states; the limit for {work} is {limit:,}. "
            "Lower b_max or the ranges of the fields"
        )
