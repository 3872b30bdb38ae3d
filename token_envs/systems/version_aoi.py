"""Version age of information."""

from collections.abc import Iterator
from typing import Any

from .. import checks
from ..states import MAX_SYSTEM_STATES
from ..system import Budget, System


def version_aoi(
    alpha: float = 0.1, p_g: float = 0.3, p_s: float = 0.8, delta_max: int = 30
) -> System:
    """`TokenVAoI-v0`: the age counts the versions by which the receiver lags the source.

    The observation is `[tokens, age]`.

    Args:
        alpha: Updates allowed per slot.
        p_g: Probability that the source makes a new version in a slot.
        p_s: Probability that an update is delivered.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    alpha = checks.probability("alpha", alpha, zero=False)
    p_g = checks.probability("p_g", p_g)
    p_s = checks.probability("p_s", p_s, zero=False)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES - 1)

    def transition(state: Any, update: int) -> Iterator[tuple[int, float]]:
        for new, chance in ((0, 1 - p_g), (1, p_g)):
            yield new, chance * update * p_s
            yield min(state.age + new, delta_max), chance * (1 - update * p_s)

    return System(
        fields={"age": range(delta_max + 1)},
        transition=transition,
        cost=lambda state, update: state.age,
        start=0,
        budgets=[Budget(alpha, name="alpha")],
    )
