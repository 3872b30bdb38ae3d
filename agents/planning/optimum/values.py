"""The solution of the optimality equation: the gain g*, the relative values h* and the advantages.

The advantage  A*(s, a) = Q*(s, a) − h*(s) ≥ 0  is what an action loses beside the best. Without
buckets, the costs are the Lagrangian's:  c + λ · excess,  at the optimal multipliers λ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Actions, Floats
from token_envs.model import Model

from ...policies.policy import Policy
from ...support.threads import serial_blas
from ..dispatcher import solvers
from ..errors import SolverError
from ..markov.certificate import CertifiedBackup, Guess
from ..markov.mdp import Mdp
from ..methods.textbook import Planner


@dataclass(frozen=True, eq=False)
class OptimalValues:
    """Each table is by state, in the shape of the model's `state_layout`.

    Attributes:
        gain: g*, the optimal cost.
        gain_error: How far from it the cost that `solve` certifies may lie.
        values: h*, up to a constant. With a discount, the discounted total itself. It is NaN in a
            state that was left out.
        advantages: With a last axis for the actions. A masked action's is 0, as it is never taken.
        actions: The best. Of tied actions it is the first.
        multipliers: λ, by budget. They are 0 with buckets.
        gains: The optimal cost from each state, if that is not the same from all.
    """

    gain: float
    gain_error: float
    values: Floats
    advantages: Floats
    actions: Actions
    multipliers: Floats
    gains: Floats | None = None

    @property
    def regrets(self) -> Floats:
        """What a slot loses, by state and action:  A*(s, a) + g*(s) − g*(start).

        That is c + Ph* − h* − g*(start). So along any run its sum differs from the total cost above
        the optimum only by a martingale, and by the change in h*.
        """
        if self.gains is None:
            return self.advantages
        return np.asarray(self.advantages + (self.gains - self.gain)[..., None])


@serial_blas()
def solve_values(
    model: Model,
    multipliers: Floats,
    policy: Policy | None = None,
    *,
    whole: bool = False,
    rtol: float | None = None,
) -> OptimalValues:
    """Solve the optimality equation, starting from an optimal `policy` if one is known.

    With `whole`, states that cannot be reached get values too, unless their optimal cost is
    another. By default, the relative tolerance suits the size.
    """
    cost = lagrangian_cost(model, multipliers)
    mdp = Mdp(model, whole=whole)
    planner = solvers.planner(mdp)
    for guess in _first_guesses(mdp, planner, cost, policy):
        backup = planner.optimal_backup(cost, guess, rtol)
        if backup is not None:
            return _values_from(mdp, backup, multipliers)
    if whole:
        return solve_values(model, multipliers, policy, rtol=rtol)
    raise SolverError(
        "relative values were not found; they exist only if the optimal average cost is the same "
        "from every state, which a trap prevents. With a discount, any system has values"
    )


def lagrangian_cost(model: Model, multipliers: Floats) -> Floats:
    """c + λ · excess, by system state and action."""
    return np.asarray(model.system.cost + np.tensordot(multipliers, model.system.excess, 1))


def _first_guesses(
    mdp: Mdp, planner: Planner, cost: Floats, policy: Policy | None
) -> Iterator[Guess | None]:
    if policy is not None:
        by_state = mdp.model.view.by_state(policy.probabilities)
        yield Guess(mdp.from_table(by_state).argmax(axis=0).astype(np.uint8))
        return
    yield solvers.warm_start(mdp)
    yield Guess(planner.plan(cost).policy)  # that route can split the problem on its way


def _values_from(mdp: Mdp, backup: CertifiedBackup, multipliers: Floats) -> OptimalValues:
    offset = backup.problem.costs.offset
    values = backup.values.sum(axis=0)
    if mdp.restart:  # the discounted total from the start is the gain over 1 − discount
        values += (backup.lower.item() + offset) / mdp.restart - np.vdot(mdp.start, values)
    values[~mdp.reachable] = np.nan
    advantages = np.where(mdp.choices, backup.shaped_costs - backup.change, 0)
    return OptimalValues(
        gain=(backup.lower.item() + backup.upper.item()) / 2 + offset,
        gain_error=10 * backup.tolerances.item() + backup.span,
        values=mdp.to_table(values),
        advantages=mdp.to_table(advantages),
        actions=mdp.to_table(backup.policy),
        multipliers=multipliers,
    )
