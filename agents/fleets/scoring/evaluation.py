"""Score a schedule on a small fleet, which is seen as one system with sets of senders to choose."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from token_envs.actions import IDLE
from token_envs.arrays import Bools, Ints
from token_envs.fleets.model import Fleet
from token_envs.hooks import Hookable
from token_envs.layout import indices_among, observations_at
from token_envs.model import starts_of, successors_of
from token_envs.tables import effective_actions

from ...adapters.agents.actors import CallingConvention
from ...adapters.tabulating.tabulation import agent_table, check_own_policy_fits, policy_in
from ...adapters.types import EnvLike
from ...policies.fleets.schedules import FleetPolicy
from ...policies.fleets.subsets import Subsets
from ...scoring.aliasing import aliasing
from ...scoring.evaluation import absolute_gap, beside_optimum, warn_if_masks_matter
from ...support.caveats import Caveats
from ...support.errors import gathering_caveats, warn_of
from ..model import HasCopies, as_env, fleet_of, is_unwrapped
from ..planning.averages import FleetOutcome, schedule_averages, schedule_occupancy, schedule_table
from ..planning.exact import fleet_optimum, solve_fleet
from ..planning.joint import JointMdp

OWN_SCHEDULE = "The schedule's own rule chose the senders, among those allowed."


@dataclass(frozen=True, eq=False, repr=False)
class FleetScore(FleetOutcome):
    """A schedule's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this fleet.
        gap: (cost − optimum) / |optimum|.
        feasible: Always true, since the buckets keep the budgets.
        overspend: Always 0.
        read_as: One sentence: how the agent was called, and what was done with its answer.
    """

    optimum: float
    gap: float
    feasible: bool = True
    overspend: float = 0.0
    read_as: str = field(default="", repr=False)

    @property
    def gap_bounds(self) -> tuple[float, float]:
        """Both are `gap`, since nothing is hidden."""
        return self.gap, self.gap

    @property
    def absolute_gap(self) -> float:
        """cost − optimum."""
        return absolute_gap(self.cost, self.optimum, self.gap)


def evaluate_fleet(
    fleet: Fleet, env: EnvLike, agent: object, convention: CallingConvention
) -> FleetScore:
    """The score of any agent, seen through `env`, on that environment's `fleet`."""
    outcome, read_as = measure_fleet(env, agent, convention)
    with gathering_caveats() as doubts:
        optimum, gap = beside_optimum(outcome.cost, lambda: fleet_optimum(fleet))
    warn_of(outcome.caveats, "aliased")
    return FleetScore(**vars(outcome), optimum=optimum, gap=gap, read_as=read_as)._noting(doubts)


def measure_fleet(
    env: EnvLike, agent: object, convention: CallingConvention
) -> tuple[FleetOutcome, str]:
    """An agent's exact averages, and how it was read."""
    fleet = fleet_of(env)
    joint = JointMdp(fleet)
    agent = policy_in(agent)
    check_schedule_can_obey(agent, fleet, convention)
    if isinstance(agent, FleetPolicy) and convention.returns is None and is_unwrapped(env):
        return schedule_averages(joint, schedule_table(joint, agent)), OWN_SCHEDULE

    with gathering_caveats() as doubts:
        seen = agent_table(as_env(env), agent, convention, FleetNumbering)
        outcome = schedule_averages(joint, seen.controller)
        if seen.unmasked is not None:
            warn_if_masks_matter(outcome.cost, schedule_averages(joint, seen.unmasked).cost)
    if seen.aliases is not None:
        outcome._noting(_aliasing_in(joint, seen.aliases))
    return outcome._noting(doubts), seen.read_as


def _aliasing_in(joint: JointMdp, aliases: Ints) -> Caveats:
    table = schedule_table(joint, solve_fleet(joint.fleet).policy)
    occupancy = np.sum(list(schedule_occupancy(joint, table)), axis=0)
    effective = effective_actions(joint.choices[..., 0].T, np.array(IDLE))
    return aliasing(aliases, occupancy, table.probabilities > 0, effective)


def check_schedule_can_obey(agent: object, fleet: Fleet, convention: CallingConvention) -> None:
    """Refuse one of this package's schedules if it is for another fleet, or must not draw."""
    check_own_policy_fits(agent, fleet.layout)
    if isinstance(agent, FleetPolicy) and agent.rule == "random" and convention.deterministic:
        raise ValueError("the random schedule has no likeliest action; leave deterministic out")


class FleetNumbering:
    """A `Numbering` whose states are the joint states, and whose actions are sets of senders."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet.layout
        self.subsets = Subsets(fleet.layout)
        self.layout = self.subsets.layout
        self._models = [fleet.kinds[kind] for kind in fleet.layout.sensors]

    def starts(self) -> Ints:
        options = [starts_of(model).tolist() for model in self._models]
        return np.array(sorted(indices_among(options, self.subsets.sizes)))

    def successors(self, state: int, action: int) -> set[int]:
        own_states = np.unravel_index(state, self.subsets.sizes)
        sensors = zip(self._models, own_states, self.subsets.members[action], strict=True)
        options = [successors_of(model, int(own), int(sends)) for model, own, sends in sensors]
        return indices_among(options, self.subsets.sizes)

    def states_at(self, positions: Ints) -> Ints:
        offsets = positions - self.layout.lows
        return np.asarray(np.ravel_multi_index(tuple(offsets.T), self.layout.shape))

    def positions_of(self, states: Ints) -> Ints:
        return observations_at(self.layout, states)

    def masks_in(self, states: Ints) -> Bools:
        may_send = self.fleet.allowed[self.subsets.cells(states)]
        with_idle_pick = np.insert(may_send, 0, True, axis=1)
        return self.fleet.flat_masks(with_idle_pick)

    def effects_in(self, states: Ints, actions: ArrayLike) -> Ints:
        picks = self.fleet.picks(actions, states.size)
        return self.subsets.granted(picks, self.subsets.cells(states))

    def actions_taken(self, env: Hookable, moves: Ints) -> Ints:
        sent = cast(HasCopies, env).copies.sent
        return np.where(moves < 0, moves, self.subsets.numbers(sent))
