"""Column generation (Dantzig and Wolfe, 1960), for any number of budgets.

The constrained problem is a linear program with one column for each deterministic policy:

    minimise  Σ w(π) cost(π)    subject to  Σ w(π) excess(π) ≤ 0,   Σ w(π) = 1,   w ≥ 0.

Solve it over the policies met so far. Its dual values are multipliers λ, and the policy that is
best at λ is the column that would help most. If that one is not new, the mixture is optimal.
"""

import numpy as np

from .lagrangian import Lagrangian
from .mixing import Mixture, is_optimal, mix


def column_generation(dual: Lagrangian) -> Mixture:
    """The optimal mixture. The candidates so far must mix to meet the budgets."""
    dual.best_at(np.zeros(dual.n_budgets))
    while True:
        n_columns = len(dual.candidates)
        mixture = mix(dual.candidates)
        if is_optimal(dual, mixture):
            return mixture
        dual.best_at(mixture.multipliers)
        if len(dual.candidates) == n_columns:
            return mixture
