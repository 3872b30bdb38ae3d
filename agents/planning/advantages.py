"""The optimal advantages  A*(s, a) = Q*(s, a) − h*(s) ≥ 0:  what each action loses beside the best.

Without buckets they are those of the Lagrangian's costs,  c + λ · excess,  at the optimal λ.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from token_envs.arrays import Actions, Floats
from token_envs.model import Model

from ..support.threads import serial_blas
from .errors import SolverError
from .fast.auto import Planner
from .fast.warm_start import warm_start
from .markov.certificate import CertifiedBackup
from .markov.costs import Costs
from .markov.mdp import Mdp
from .markov.plan import Guess
from .markov.sizes import is_large
from .methods.progress import Progress
from .solver import optimal_cost
from .values import NO_VALUES

# Finer than the aim of `solve`, because these values must account for a gap to nine digits.
AIM = 2e-11


@dataclass(frozen=True, eq=False)
class Optimum:
    """An optimal cost, with the advantages that measure any policy against it.

    Attributes:
        advantages: By observation and action. A masked action's is 0, since it is never taken.
        actions: By observation, the best. Of tied actions it is the first.
        multipliers: λ, by budget. They are 0 with buckets.
    """

    cost: float
    advantages: Floats
    actions: Actions
    multipliers: Floats


_OPTIMA = WeakKeyDictionary[Model, Optimum]()


def optimum_of(model: Model) -> Optimum:
    """The long-run optimum, found once for as long as the model lives."""
    if model not in _OPTIMA:
        _OPTIMA[model] = _find_optimum(model)
    return _OPTIMA[model]


@serial_blas()
def _find_optimum(model: Model) -> Optimum:
    system = model.system
    multipliers = np.zeros(len(system.budgets))
    if model.constrained:
        from .constrained.solver import optimal_multipliers

        multipliers = optimal_multipliers(model)
    cost = system.cost + np.tensordot(multipliers, system.excess, 1)
    mdp = Mdp(model)
    backup = _optimal_backup(mdp, cost)

    gain = (backup.lower.item() + backup.upper.item()) / 2 + backup.problem.costs.offset
    if not is_large(mdp.size):  # then it is cheap to agree with `evaluate` in the last digit
        certified = optimal_cost(model)
        if abs(certified - gain) <= 10 * backup.tolerances.item() + backup.span:
            gain = certified
    advantages = np.where(mdp.choices, backup.shaped_costs - backup.change, 0)
    return Optimum(gain, mdp.to_table(advantages), mdp.to_table(backup.policy), multipliers)


def _optimal_backup(mdp: Mdp, cost: Floats) -> CertifiedBackup:
    planner = Planner.of(mdp)

    def guesses() -> Iterator[Guess | None]:
        yield warm_start(mdp)
        yield Guess(planner.plan(cost).policy)  # that route can split the problem on its way

    for guess in guesses():
        stage = planner.seek_one_gain(Costs(cost), guess, Progress(), is_patient=True, aim=AIM)
        if stage.has_converged:
            return stage.backup
    raise SolverError(f"the gap cannot be split among the states, because {NO_VALUES}")
