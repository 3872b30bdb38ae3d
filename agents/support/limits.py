"""How large a model may be, and the error of a solver that falls short."""

MAX_STATES = 5_000_000


class SolverError(RuntimeError):
    """A solver could not certify an answer. The message says how far it got."""


def check_size(states: int, limit: int = MAX_STATES, work: str = "exact work") -> None:
    if states > limit:
        raise ValueError(
            f"the model has {states:,} states; the limit for {work} is {limit:,}. "
            "Lower b_max or the ranges of the fields"
        )
