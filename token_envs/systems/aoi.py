"""Age of information (AoI) over a lossy channel.

The age falls to 1 when an update is delivered, and otherwise grows by 1, up to `delta_max`.
"""

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System
from ..tables import Outcomes


def aoi(alpha: float = 0.1, p_s: float = 0.8, delta_max: int = 60) -> System:
    """`TokenAoI-v0`: the age counts the slots since the last delivered update was sent.

    The observation is `[tokens, age]`.

    Args:
        alpha: Updates allowed per slot.
        p_s: Probability that an update is delivered.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    alpha = checks.probability("alpha", alpha, zero=False)
    p_s = checks.probability("p_s", p_s, zero=False)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES)

    def transition(state: State, update: int) -> Outcomes:
        p_delivered = p_s if update else 0
        older = min(state.age + 1, delta_max)
        return [(1, p_delivered), (older, 1 - p_delivered)]

    return System(
        fields={"age": range(1, delta_max + 1)},
        transition=transition,
        cost=lambda state, update: state.age,
        start=1,
        budgets=[Budget(alpha, name="alpha")],
        capped=["age"],
    )
