"""Age of information when acknowledgements get lost, so that the sender cannot see the age."""

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System
from ..tables import Outcomes


def lossy_ack(
    alpha: float = 0.1, p_s: float = 0.8, p_ack: float = 0.5, delta_max: int = 60
) -> System:
    """`TokenLossyAck-v0`: as `TokenAoI-v0`, but the `age` is hidden.

    The observation is `[tokens, ack, last_action]`. `ack` is 1 in the slot after an update that
    was delivered and acknowledged.

    Args:
        alpha: Updates allowed per slot.
        p_s: Probability that an update is delivered.
        p_ack: Probability that a delivered update is acknowledged.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    alpha = checks.probability("alpha", alpha, zero=False)
    p_s = checks.probability("p_s", p_s, zero=False)
    p_ack = checks.probability("p_ack", p_ack)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES // 4)

    def transition(state: State, update: int) -> Outcomes:
        p_delivered = p_s if update else 0
        older = min(state.age + 1, delta_max)
        return [
            ((1, 1), p_delivered * p_ack),
            ((1, 0), p_delivered * (1 - p_ack)),
            ((older, 0), 1 - p_delivered),
        ]

    return System(
        fields={"age": range(1, delta_max + 1), "ack": range(2)},
        transition=transition,
        cost=lambda state, update: state.age,
        start=(1, 0),
        budgets=[Budget(alpha, name="alpha")],
        capped=["age"],
        hidden=["age"],
    )
