"""Age of incorrect information (AoII) under one budget (Delfani and Pappas, 2024).

A symmetric Markov source keeps its value with probability p_r, and moves to each other value with
probability p_t. The age is 0 while the receiver is right, and otherwise grows by 1 in each slot.
The receiver is right in the next slot with probability

    p_r                             if it is right now,
    p_t                             if it is wrong and the sender idles,
    β = p_s p_r + (1 − p_s) p_t     if it is wrong and the sender updates.
"""

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System
from ..tables import Outcomes


def aoii(
    alpha: float = 0.1, p_r: float = 0.5, n_states: int = 8, p_s: float = 0.8, delta_max: int = 30
) -> System:
    """`TokenAoII-v0`: the age counts the slots for which the receiver has been wrong.

    The observation is `[tokens, age]`.

    Args:
        alpha: Updates allowed per slot.
        p_r: Probability that the source keeps its value. It moves to each other value with
            probability p_t = (1 - p_r) / (n_states - 1), which must be below p_r.
        n_states: Number of values that the source takes.
        p_s: Probability that an update is delivered.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    alpha = checks.probability("alpha", alpha, zero=False)
    p_r = checks.probability("p_r", p_r)
    n_states = checks.integer("n_states", n_states, 2)
    p_s = checks.probability("p_s", p_s, zero=False)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES - 1)
    p_t = (1 - p_r) / (n_states - 1)
    if p_r <= 1 / n_states:
        raise ValueError(
            f"p_r must exceed p_t = {p_t:.6g}, so it must be in (1/n_states, 1] = "
            f"({1 / n_states:.6g}, 1], got {p_r!r}"
        )
    beta = p_s * p_r + (1 - p_s) * p_t

    def transition(state: State, update: int) -> Outcomes:
        if state.age == 0:
            p_right = p_r
        elif update:
            p_right = beta
        else:
            p_right = p_t
        older = min(state.age + 1, delta_max)
        return [(0, p_right), (older, 1 - p_right)]

    return System(
        fields={"age": range(delta_max + 1)},
        transition=transition,
        cost=lambda state, update: state.age,
        start=0,
        budgets=[Budget(alpha, name="alpha")],
        capped=["age"],
    )
