"""The cheapest mixture of a few policies that meets every budget, by the revised simplex method.

The basis is kept in exact fractions. A library's tolerances would let a budget that seldom applies
slip through, and would lose a cost of 3 beside one of 1e13.
"""

from fractions import Fraction

import numpy as np

from token_envs.arrays import Array, Floats

PROHIBITIVE = 1e200
ROUNDING = 1e-14


def cheapest_mixture(costs: Floats, excess: Floats) -> tuple[Floats, Floats]:
    """The weights and the multipliers. `excess` is by budget and policy.

    If no mixture meets the budgets, the weights sum to less than 1.
    """
    # There is a row for each budget, and a last one that makes the weights sum to 1. The first
    # basis is each budget's slack, and a prohibitive policy that meets them all.
    n_rows = len(excess) + 1
    columns = np.hstack([np.eye(n_rows), np.vstack([excess, np.ones(costs.size)])])
    column_costs = np.concatenate([np.zeros(n_rows - 1), [PROHIBITIVE], costs])
    basis = list(range(n_rows))
    inverse = _exact(np.eye(n_rows))
    while True:
        duals = (_exact(column_costs[basis]) @ inverse).astype(np.float64)
        rounding = ROUNDING * (abs(duals) @ abs(columns) + abs(column_costs))
        savings = duals @ columns - column_costs - rounding
        entering = int(savings.argmax())
        if savings[entering] <= 0:
            break

        direction = inverse @ _exact(columns[:, entering])
        # The ratio test. Ties are broken by the rest of the row, which rules out cycling.
        ratios = {i: tuple(inverse[i, ::-1] / step) for i, step in enumerate(direction) if step > 0}
        leaving = min(ratios, key=ratios.__getitem__)
        pivot_row = inverse[leaving] / direction[leaving]
        inverse -= np.outer(direction, pivot_row)
        inverse[leaving] = pivot_row
        basis[leaving] = entering

    weights = np.zeros(column_costs.size)
    weights[basis] = inverse[:, -1]
    return weights[n_rows:], np.maximum(-duals[:-1], 0)


def _exact(values: Floats) -> Array:
    return np.asarray(np.frompyfunc(Fraction, 1, 1)(values))
