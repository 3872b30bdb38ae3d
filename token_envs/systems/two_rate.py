"""Age of information under two budgets (Delfani and Pappas, 2024).

The age falls to 1 after an update, and otherwise grows by 1, up to `delta_max`. The receiver asks
for an update with probability q in each slot, whatever has happened before.
"""

from .. import checks
from ..states import MAX_SYSTEM_STATES, State
from ..system import Budget, System
from ..tables import Outcomes


def two_rate(
    q: float = 0.2, alpha_min: float = 0.1, alpha_max: float = 0.5, delta_max: int = 20
) -> System:
    """`TokenTwoRateAoI-v0`: one budget for slots with a request, another for the rest.

    The observation is `[tokens without request, tokens on request, age, request]`. Every
    update is delivered.

    Args:
        q: Probability of a request, drawn afresh each slot and seen before acting.
        alpha_min: Updates allowed per slot without a request.
        alpha_max: Updates allowed per slot with a request.
        delta_max: The age at which counting stops.

    Raises:
        ValueError: If a parameter is out of its range.
    """
    q = checks.probability("q", q)
    alpha_min = checks.probability("alpha_min", alpha_min, zero=False)
    alpha_max = checks.probability("alpha_max", alpha_max, zero=False)
    delta_max = checks.integer("delta_max", delta_max, 1, MAX_SYSTEM_STATES // 2)

    def transition(state: State, update: int) -> Outcomes:
        age = 1 if update else min(state.age + 1, delta_max)
        return [((age, 0), 1 - q), ((age, 1), q)]

    return System(
        fields={"age": range(1, delta_max + 1), "request": range(2)},
        transition=transition,
        cost=lambda state, update: state.age,
        start={(1, 0): 1 - q, (1, 1): q},
        budgets=[
            Budget(alpha_min, applies=lambda state: not state.request, name="quiet"),
            Budget(alpha_max, applies=lambda state: state.request, name="request"),
        ],
        capped=["age"],
    )
