"""Age of information with hybrid ARQ (after Ceran, Gündüz and György, arXiv:1710.04971)."""

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System
from ..tables import Outcomes

IDLE, NEW, RETRANSMIT = range(3)


def harq(
    alpha: float = 0.3, p_e: float = 0.5, decay: float = 0.5, r_max: int = 3, delta_max: int = 40
) -> System:
    """`TokenHARQ-v0`: send a new update, or retransmit one that is older but likelier to arrive.

    The observation is `[tokens, age, attempts]`. The actions are idle, new and retransmit, which
    needs a failed attempt in the slot before. Both sends spend one token.

    Args:
        alpha: Sends allowed per slot.
        p_e: Probability that a first attempt fails.
        decay: Each earlier attempt multiplies that probability by this.
        r_max: The most retransmissions of one update.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    alpha = checks.probability("alpha", alpha, zero=False)
    p_e = checks.probability("p_e", p_e)
    decay = checks.probability("decay", decay)
    r_max = checks.integer("r_max", r_max, 0, MAX_SYSTEM_STATES)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES)

    def transition(state: State, action: int) -> Outcomes:
        older = min(state.age + 1, delta_max)
        if action == IDLE:
            return [((older, 0), 1)]
        earlier_attempts = state.attempts if action == RETRANSMIT else 0
        p_failure = p_e * decay**earlier_attempts
        age_if_delivered = min(earlier_attempts + 1, delta_max)
        attempts_if_failed = earlier_attempts + 1
        if attempts_if_failed > r_max:  # the update is dropped
            attempts_if_failed = 0
        return [((age_if_delivered, 0), 1 - p_failure), ((older, attempts_if_failed), p_failure)]

    return System(
        fields={"age": range(1, delta_max + 1), "attempts": range(r_max + 1)},
        actions=("idle", "new", "retransmit"),
        allowed=lambda state, action: action != RETRANSMIT or state.attempts > 0,
        transition=transition,
        cost=lambda state, action: state.age,
        start=(1, 0),
        budgets=[Budget(alpha, name="alpha")],
        capped=["age"],
    )
