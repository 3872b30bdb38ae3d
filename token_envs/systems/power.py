"""Age of information with a choice of power, on a channel that is good or bad."""

from collections.abc import Iterator, Sequence
from typing import Any

from .. import checks
from ..states import MAX_SYSTEM_STATES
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
    alpha, flip = checks.positive("alpha", alpha), checks.probability("flip", flip)
    spends = checks.each("powers", powers, checks.positive)
    delivery = [
        [0, *checks.each(name, chances, checks.probability, len(spends))]
        for name, chances in (("p_bad", p_bad), ("p_good", p_good))
    ]
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES // 2)

    def transition(state: Any, action: int) -> Iterator[Any]:
        delivered, older = delivery[state.good][action], min(state.age + 1, delta_max)
        for good, chance in ((state.good, 1 - flip), (1 - state.good, flip)):
            yield (1, good), chance * delivered
            yield (older, good), chance * (1 - delivered)

    return System(
        fields={"age": range(1, delta_max + 1), "good": range(2)},
        actions=("idle", *(f"power{i + 1}" for i in range(len(spends)))),
        transition=transition,
        cost=lambda state, action: state.age,
        start=(1, 0),
        budgets=[Budget(alpha, name="alpha", spends=(0, *spends))],
    )
