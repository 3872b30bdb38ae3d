"""The values behind an optimal policy."""

import numpy as np

from token_envs.arrays import Floats

from ..policies.policy import Policy
from ..support.threads import serial_blas
from .distributions import Chain
from .errors import SolverError
from .fast.selection import algebra_for
from .markov.bellman import Costs, PlanningProblem, Start
from .markov.mdp import Mdp
from .methods.search import level_point


@serial_blas()
def action_values(chain: Chain, multipliers: Floats) -> Floats:
    """By observation and action. The budgets' excess is charged at `multipliers`."""
    model = chain.model
    cost = model.system.cost + np.tensordot(multipliers, model.system.excess, 1)
    costs, policy = Costs(cost.T[..., None]), Policy(model.layout, chain.table)
    # States that cannot be reached get values too, unless their optimal cost is another.
    for mdp in (Mdp(model, whole=whole) for whole in (True, False)):
        start = Start(mdp.from_table(policy.probabilities).argmax(axis=0).astype(np.uint8))
        if point := level_point(PlanningProblem(algebra_for(mdp), costs), start):
            break
    else:
        raise SolverError(
            "relative values were not found; they exist only if the optimal average cost is the "
            "same from every state, which a trap prevents. A discount gives values for any system"
        )
    values = point.values.sum(axis=0)
    if mdp.restart:
        values += (point.lows[0] + costs.offset) / mdp.restart - (mdp.start * values).sum()
    else:
        values -= (chain.shares * mdp.to_table(values)).sum()
    values[~mdp.reachable] = np.nan
    return np.asarray(mdp.to_table(values + (point.worth - point.best)))
