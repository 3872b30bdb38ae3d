"""The relative values behind an optimal policy."""

import numpy as np

from token_envs.arrays import Floats

from ..policies.policy import Policy
from ..support.threads import serial_blas
from .distributions import Chain
from .errors import SolverError
from .fast.auto import Planner
from .markov.certificate import CertifiedBackup
from .markov.costs import Costs
from .markov.mdp import Mdp
from .markov.plan import Guess
from .methods.progress import Progress

NO_VALUES = (
    "relative values were not found; they exist only if the optimal average cost is the same from "
    "every state, which a trap prevents"
)


@serial_blas()
def action_values(chain: Chain, multipliers: Floats) -> Floats:
    """Q − g*, by observation and action. The budgets' excess is charged at `multipliers`."""
    system = chain.model.system
    costs = Costs(system.cost + np.tensordot(multipliers, system.excess, 1))
    mdp, backup = _optimal_backup(chain, costs)

    values = backup.values.sum(axis=0)
    if mdp.restart:  # the discounted total from the start is the gain over 1 − discount
        gain = backup.lower.item() + costs.offset
        values += gain / mdp.restart - np.vdot(mdp.start, values)
    else:
        values -= (chain.shares * mdp.to_table(values)).sum()
    values[~mdp.reachable] = np.nan
    advantages = backup.shaped_costs - backup.change
    return np.asarray(mdp.to_table(values + advantages))


def _optimal_backup(chain: Chain, costs: Costs) -> tuple[Mdp, CertifiedBackup]:
    """States that cannot be reached get values too, unless their optimal cost is another."""
    probabilities = Policy(chain.model.layout, chain.table).probabilities
    for whole in (True, False):
        mdp = Mdp(chain.model, whole=whole)
        guess = Guess(mdp.from_table(probabilities).argmax(axis=0).astype(np.uint8))
        stage = Planner.of(mdp).seek_one_gain(costs, guess, Progress(), is_patient=True)
        if stage.has_converged:
            return mdp, stage.backup
    raise SolverError(f"{NO_VALUES}. A discount gives values for any system")
