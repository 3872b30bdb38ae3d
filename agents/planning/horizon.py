"""The optimum of one episode of T slots. Its policy is a controller that counts them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.episodes import until_the_end
from token_envs.model import Model

from ..policies.base import MAX_STATES, origin_of
from ..policies.controller import TabulatedController
from ..policies.controller_table import ControllerTable
from ..support.threads import serial_blas
from .chains.caveats import OPTIMUM, with_cap_bias
from .chains.chain import Chain, checked_horizon, visits_by_slot
from .constrained.episodes import EpisodeMixture, best_plan, constrained_episode
from .markov.bellman import greedy
from .markov.certificate import certify
from .markov.mdp import Mdp
from .methods.backward_induction import action_values_backwards
from .methods.progress import SolveMonitor
from .optimum.solution import Solution
from .optimum.values import lagrangian_cost
from .solver import optimum_of

METHOD = "backward_induction"
TIE = 1e-13  # of a value


@dataclass(frozen=True, eq=False, repr=False)
class HorizonSolution(Solution):
    """Its `policy` is a `Controller`, and its values are the total cost from the first slot."""

    _first_action_values: Floats = field(repr=False)

    @property
    def action_values(self) -> Floats:
        """By observation and then action: `values` if that action is taken first."""
        return self._first_action_values


class HorizonOptimum:
    """The values of a model's every slot. Without buckets they are the Lagrangian's.

    Attributes:
        mdp: That of one episode.
        multipliers: λ, by budget. They are 0 with buckets.
        cost: The optimal cost per slot.
    """

    @serial_blas()
    def __init__(self, model: Model, horizon: int) -> None:
        self.horizon = horizon
        self.mdp = mdp = Mdp(until_the_end(model), whole=True)
        self.mixture: EpisodeMixture | None = None
        self.multipliers = np.zeros(len(model.system.budgets))
        if model.constrained:
            self.mixture = constrained_episode(mdp, horizon)
            self.multipliers = self.mixture.multipliers
        cost = lagrangian_cost(mdp.model, self.multipliers)
        self._costs = np.where(mdp.choices, cost.T[..., None], np.inf)
        self._values = [np.zeros(mdp.shape)]  # by the slots that are left
        self._values += (each.min(axis=0) for each in action_values_backwards(mdp, cost, horizon))
        self.cost = float(np.vdot(mdp.start, self._values[-1])) / horizon

    def action_values(self) -> Iterator[Floats]:
        """Q, by action and state: for each slot from the first."""
        for values in reversed(self._values[:-1]):
            yield self._costs + self.mdp.explicit.expected(values)

    def table(self) -> ControllerTable:
        """The optimal policy, by slot and observation."""
        if self.mixture is not None:
            by_slot = np.moveaxis(self._mixed(self.mixture), -1, 0)
        else:
            margins = (TIE * abs(values) for values in reversed(self._values[1:]))
            policies = map(greedy, self.action_values(), margins)
            by_slot = np.array(list(map(self.mdp.probabilities, policies)))
        view = self.mdp.model.view
        shown = np.array([view.shown(self.mdp.to_table(each)) for each in by_slot])
        return ControllerTable.clocked(shown.reshape(self.horizon, view.observations.size, -1))

    def _mixed(self, mixture: EpisodeMixture) -> Floats:
        """The policy with a mixture's occupancy in every slot. Its last axis is the slot."""
        mdp = self.mdp
        occupancy = np.zeros((*mdp.choices.shape, self.horizon))
        for weight, multipliers in mixture.plans:
            backwards = [actions for actions, _ in best_plan(mdp, self.horizon, multipliers)]
            plan = np.stack(
                [mdp.probabilities(each[:, None].astype(np.uint8)) for each in backwards[::-1]],
                axis=-1,
            )
            occupancy += weight * plan * visits_by_slot(mdp, plan, self.horizon)
        totals = occupancy.sum(axis=0)
        return np.asarray(np.divide(occupancy, totals, out=plan, where=totals > 0))


def checked_for_slots(model: Model, horizon: int) -> int:
    """Refuse a horizon for which a table of every slot would be too large."""
    horizon = checked_horizon(model, horizon)
    if horizon * model.state_layout.size > MAX_STATES:
        raise ValueError(
            f"a table for each of {horizon:,} slots and {model.state_layout.size:,} states is past "
            f"the limit of {MAX_STATES:,} entries; lower the horizon. evaluate needs no such table "
            "for its optimum"
        )
    return horizon


def solve_horizon(
    model: Model, horizon: int, method: str, time_limit: float | None, progress: bool | None
) -> Solution:
    """The best policy for one episode, with its exact averages."""
    checks.choice("method for a horizon", method, ("auto", METHOD))
    horizon = checked_for_slots(model, horizon)
    label = f"solving {horizon:,} slots of {model.state_layout.size:,} states"
    solution = SolveMonitor(label, time_limit).run(lambda: _solution(model, horizon), progress)
    optimum_of(model, horizon=horizon).keep(solution)
    return solution


def _solution(model: Model, horizon: int) -> Solution:
    optimum = HorizonOptimum(model, horizon)
    episode = optimum.mdp.model
    table = optimum.table()
    chain = Chain(episode, table, horizon)
    outcome, occupancy, _ = chain.evaluate()
    outcome = with_cap_bias(outcome, chain, occupancy, OPTIMUM)

    origin = origin_of(model) | {"horizon": horizon}
    first_action_values = optimum.mdp.to_table(next(optimum.action_values()))
    solution = HorizonSolution(
        **vars(outcome),
        policy=TabulatedController(model.layout, *table.written_out(), origin),  # type: ignore[arg-type]
        lower_bound=certify(outcome.cost, optimum.cost, METHOD),
        method=METHOD,
        _first_action_values=episode.view.shown(first_action_values),
    )
    return solution._with_chain(chain)
