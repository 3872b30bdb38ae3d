"""Score a schedule on a small fleet, which is seen as one system with sets of senders to choose."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from token_envs.arrays import Bools, Floats, Ints
from token_envs.fleets.model import Fleet
from token_envs.hooks import Hookable
from token_envs.layout import observations_at

from ...adapters import EnvLike, Reading, agent_table, check_own_policy_fits, policy_in
from ...scoring.evaluation import beside_optimum, warn_if_masks_matter
from ..model import HasCopies, as_env, fleet_of, is_unwrapped
from ..planning.averages import FleetOutcome, schedule_averages, schedule_probabilities
from ..planning.exact import fleet_optimum
from ..planning.joint import JointMdp
from ..policies import FleetPolicy
from ..subsets import Subsets

OWN_SCHEDULE = "The schedule's own rule chose the senders, among those allowed."


@dataclass(frozen=True, eq=False)
class FleetScore(FleetOutcome):
    """A schedule's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this fleet.
        gap: cost / optimum − 1.
        feasible: Always true, since the buckets keep the budgets.
        overspend: Always 0.
        read_as: One sentence: how the agent was called, and what was done with its answer.
    """

    optimum: float
    gap: float
    feasible: bool = True
    overspend: float = 0.0
    read_as: str = field(default="", repr=False)


def evaluate_fleet(fleet: Fleet, env: EnvLike, agent: object, reading: Reading) -> FleetScore:
    """The score of any agent, seen through `env`, on that environment's `fleet`."""
    outcome, read_as = measure_fleet(env, agent, reading)
    optimum, gap = beside_optimum(outcome.cost, lambda: fleet_optimum(fleet))
    return FleetScore(**vars(outcome), optimum=optimum, gap=gap, read_as=read_as)


def measure_fleet(env: EnvLike, agent: object, reading: Reading) -> tuple[FleetOutcome, str]:
    """An agent's exact averages, without solving for the optimum; and how it was read."""
    fleet = fleet_of(env)
    joint = JointMdp(fleet)
    agent = policy_in(agent)
    check_schedule_can_obey(agent, fleet, reading)
    if isinstance(agent, FleetPolicy) and reading.returns is None and is_unwrapped(env):
        return schedule_averages(joint, schedule_probabilities(joint, agent)), OWN_SCHEDULE

    def averages_of(table: Floats) -> FleetOutcome:
        one_phase = table.T[None]
        return schedule_averages(joint, one_phase)

    seen = agent_table(as_env(env), agent, reading, FleetNumbering)
    outcome = averages_of(seen.probabilities)
    if seen.unmasked is not None:
        warn_if_masks_matter(outcome.cost, averages_of(seen.unmasked).cost)
    return outcome, seen.read_as


def check_schedule_can_obey(agent: object, fleet: Fleet, reading: Reading) -> None:
    """Refuse one of this package's schedules if it is for another fleet, or must not draw."""
    check_own_policy_fits(agent, fleet.layout)
    if isinstance(agent, FleetPolicy) and agent.rule == "random" and reading.deterministic:
        raise ValueError("the random schedule has no likeliest action; leave deterministic out")


class FleetNumbering:
    """A `Numbering` whose states are the joint states, and whose actions are sets of senders."""

    def __init__(self, fleet: Fleet) -> None:
        self.fleet = fleet.layout
        self.subsets = Subsets(fleet.layout)
        self.layout = self.subsets.layout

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
