"""How large a table over the states may be."""

MAX_STATES = 12_000_000


def check_size(states: int, limit: int = MAX_STATES, work: str = "exact work") -> None:
    """Refuse a model that is too large, before anything is allocated for it."""
    if states > limit:
        raise ValueError(
            f"the model has {states:,} states; the limit for {work} is {limit:,}. "
            "Lower b_max or the ranges of the fields"
        )
