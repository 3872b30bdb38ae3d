"""Threshold search, for one budget (after Beutler and Ross, 1985).

The higher the multiplier λ, the less its optimal policy spends. On the paper's systems that policy
is a threshold on the age, which rises with λ. Search λ for the two neighbouring policies between
which the spending crosses the budget, and mix them so that it is met exactly.

The search is a bisection. It cuts not in the middle, but where the two ends' policies tie:

    λ = (cost(under) − cost(over)) / (excess(over) − excess(under)).

If no policy does better there, the two are neighbours. So it ends on the optimal λ itself.
"""

import numpy as np

from ..errors import CannotFinish
from .lagrangian import Lagrangian, is_on_plane
from .mixing import Mixture, mix

GROWTH = 4
MAX_STEPS = 200


def threshold_search(dual: Lagrangian) -> Mixture:
    """The mixture of a policy that overspends and its neighbour that does not."""
    over = dual.best_at(np.zeros(1))
    if over.excess[0] <= 0:  # the budget is slack
        return mix([over])

    multiplier = np.array([dual.first_multiplier()])
    for _ in range(MAX_STEPS):
        under = dual.best_at(multiplier)
        if under.excess[0] <= 0:
            break
        over = under
        multiplier = GROWTH * multiplier
    else:
        raise CannotFinish("no multiplier was high enough to keep the budget")

    for _ in range(MAX_STEPS):
        multiplier = np.maximum((under.cost - over.cost) / (over.excess - under.excess), 0)
        between = dual.best_at(multiplier)
        if is_on_plane(multiplier, between, (over, under)):
            break
        if between.excess[0] > 0:
            over = between
        else:
            under = between
    return mix([over, under])
