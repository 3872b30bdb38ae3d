"""Age of information with a choice of power, on a channel that is good or bad."""

from collections.abc import Iterator, Sequence

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System


def power(
    alpha: float = 0.4,
    flip: float = 0.1,
    powers: Sequence[float] = (1, 3),
    p_bad: Sequence[float] = (0.1, 0.7),
    p_good: Sequence[float] = (0.8, 0.95),
    delta_max: int = 40,
) -> System:
    """`TokenPower-v0`: more power costs more tokens, and gets through a bad channel.

    The observation is `[tokens, age, good]`. Action 0 idles, and action i sends at `powers[i - 1]`.

    Args:
        alpha: Energy allowed per slot. It may be above 1.
        flip: Probability that the channel changes between slots. It is seen before acting.
        powers: The energy that each kind of update spends; whole numbers, if there are buckets.
        p_bad: For each power, the probability of delivery on the bad channel.
        p_good: The same on the good channel.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range, or the three lists differ in length.
    """
    alpha = checks.positive("alpha", alpha)
    flip = checks.probability("flip", flip)
    spends = checks.each("powers", powers, checks.positive)
    p_bad = checks.each("p_bad", p_bad, checks.probability, len(spends))
    p_good = checks.each("p_good", p_good, checks.probability, len(spends))
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES // 2)
    delivery = [[0, *p_bad], [0, *p_good]]  # by channel and action

    def transition(state: State, action: int) -> Iterator[tuple[State, float]]:
        p_delivered = delivery[state.good][action]
        older = min(state.age + 1, delta_max)
        next_channel = {state.good: 1 - flip, 1 - state.good: flip}
        for good, p_channel in next_channel.items():
            yield (1, good), p_channel * p_delivered
            yield (older, good), p_channel * (1 - p_delivered)

    return System(
        fields={"age": range(1, delta_max + 1), "good": range(2)},
        actions=("idle", *(f"power{i + 1}" for i in range(len(spends)))),
        transition=transition,
        cost=lambda state, action: state.age,
        start=(1, 0),
        budgets=[Budget(alpha, name="alpha", spends=(0, *spends))],
        capped=["age"],
    )
