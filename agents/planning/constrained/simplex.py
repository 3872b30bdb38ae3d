"""The cheapest mixture of a few policies that meets every budget, by the simplex method.

The basis is kept in exact fractions. A library's tolerances would let a budget that seldom applies
slip through, and would lose a cost of 3 beside one of 1e13.
"""

from fractions import Fraction
from typing import Any

import numpy as np

from token_envs.arrays import Floats

PROHIBITIVE = 1e200


def cheapest_mixture(costs: Floats, excess: Floats) -> tuple[Floats, Floats]:
    """The weights and the multipliers. `excess` is by budget and policy.

    If no mixture meets the budgets, the weights sum to less than 1.
    """
    rows = len(excess) + 1
    # The first basis is each budget's slack, and a prohibitive policy that meets them all.
    columns = np.hstack([np.eye(rows), np.vstack([excess, np.ones(costs.size)])])
    prices = np.concatenate([np.zeros(rows - 1), [PROHIBITIVE], costs])
    basis, inverse = list(range(rows)), _exact(np.eye(rows))
    while True:
        duals = (_exact(prices[basis]) @ inverse).astype(np.float64)
        savings = duals @ columns - prices - 1e-14 * (abs(duals) @ abs(columns) + abs(prices))
        if savings[entering := int(savings.argmax())] <= 0:
            break
        direction = inverse @ _exact(columns[:, entering])
        # Ties are broken by the rest of the row, which rules out cycling.
        ratios = {i: tuple(inverse[i, ::-1] / step) for i, step in enumerate(direction) if step > 0}
        leaving = min(ratios, key=ratios.__getitem__)
        pivot = inverse[leaving] / direction[leaving]
        inverse -= np.outer(direction, pivot)
        inverse[leaving], basis[leaving] = pivot, entering
    weights = np.zeros(prices.size)
    weights[basis] = inverse[:, -1]
    return weights[rows:], (-duals[:-1]).clip(0)


def _exact(values: Floats) -> Any:
    return np.frompyfunc(Fraction, 1, 1)(values)
