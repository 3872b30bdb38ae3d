"""The error of a solver that falls short."""

import math
from typing import Any


class SolverError(RuntimeError):
    """A solver could not certify an answer. It says how far it got.

    Attributes:
        policy: The best `Policy` so far, or None.
        lower_bound: No policy costs less.
        upper_bound: `policy` costs no more.
    """

    policy: Any = None
    lower_bound = -math.inf
    upper_bound = math.inf


class CannotFinish(SolverError):
    """One method has failed on this system, where another might not."""
