"""Version age of information.

A delivered update clears the age, and each new version at the source then adds 1 to it.
"""

from collections.abc import Iterator

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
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

    def transition(state: State, update: int) -> Iterator[tuple[State, float]]:
        p_delivered = p_s if update else 0
        for new_versions, p_source in ((0, 1 - p_g), (1, p_g)):
            older = min(state.age + new_versions, delta_max)
            yield new_versions, p_source * p_delivered
            yield older, p_source * (1 - p_delivered)

    return System(
        fields={"age": range(delta_max + 1)},
        transition=transition,
        cost=lambda state, update: state.age,
        start=0,
        budgets=[Budget(alpha, name="alpha")],
        capped=["age"],
    )
