"""Age of information on a channel that fails in bursts (Gilbert, 1960; Elliott, 1963).

The sender learns whether the channel is good only by trying it.
"""

from collections.abc import Iterator

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System


def gilbert_elliott(
    alpha: float = 0.3, p_fail: float = 0.05, p_recover: float = 0.2, delta_max: int = 60
) -> System:
    """`TokenGilbertElliott-v0`: an update gets through if the channel is `good`, which is hidden.

    The observation is `[tokens, age, last_action]`. The channel starts good.

    Args:
        alpha: Updates allowed per slot.
        p_fail: Probability that a good channel is bad in the next slot.
        p_recover: Probability that a bad channel is good in the next slot.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    alpha = checks.probability("alpha", alpha, zero=False)
    p_fail = checks.probability("p_fail", p_fail)
    p_recover = checks.probability("p_recover", p_recover)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES // 4)

    def transition(state: State, update: int) -> Iterator[tuple[State, float]]:
        age = 1 if update and state.good else min(state.age + 1, delta_max)
        p_bad = p_fail if state.good else 1 - p_recover
        yield (age, 0), p_bad
        yield (age, 1), 1 - p_bad

    return System(
        fields={"age": range(1, delta_max + 1), "good": range(2)},
        transition=transition,
        cost=lambda state, update: state.age,
        start=(1, 1),
        budgets=[Budget(alpha, name="alpha")],
        capped=["age"],
        hidden=["good"],
    )
