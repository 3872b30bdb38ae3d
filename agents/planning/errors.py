"""The error of a solver that falls short."""

import math
from typing import Any


class SolverError(RuntimeError):
    """A solver could not certify an answer. It says how far it got.

    Attributes:
        policy: The best `Policy` so far, or None.
        lower_bound: No policy costs less.
        upper_bound: `policy` costs no more.
        costs: From `solve_uncapped`, the optimum at each size that was solved.
    """

    policy: Any = None
    lower_bound = -math.inf
    upper_bound = math.inf
    costs: tuple[float, ...] = ()


class CannotFinish(SolverError):
    """One method has failed on this system, where another might not."""
