"""Score a schedule on a small fleet, which is seen as one system with sets of senders to choose."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from token_envs.arrays import Ints
from token_envs.fleets.model import Fleet
from token_envs.hooks import RESET
from token_envs.layout import Layout

from ...planning.fleets.averages import FleetOutcome, averages, chances_of
from ...planning.fleets.joint import Joint
from ...policies.baselines import Uniform
from ...policies.fleets import FleetPolicy
from ...policies.policy import Policy
from ...policies.subsets import Subsets
from ...support import stacks
from ..actors import actor_for
from ..rig import Rig, Sight, borrowed
from ..tabulation import actor_table, agent_of


@dataclass(frozen=True, eq=False)
class FleetScore(FleetOutcome):
    """A schedule's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this fleet.
        gap: cost / optimum − 1.
        feasible: Always true, since the buckets keep the budgets.
        overspend: Always 0.
    """

    optimum: float
    gap: float
    feasible: bool = True
    overspend: float = 0.0


def measure_fleet(
    env: Any,
    policy: Any,
    deterministic: bool = True,
    returns: str | None = None,
    *,
    frozen: bool = False,
) -> FleetOutcome:
    """With `frozen`, running statistics are taken as they stand."""
    joint, policy = Joint(fleet := stacks.fleet_of(env)), checked_agent(env, policy)
    if (
        isinstance(policy, FleetPolicy)
        and returns is None
        and (env is fleet or stacks.is_bare(env))
    ):
        return averages(joint, chances_of(joint, policy))
    with borrowed(env, policy, frozen=frozen) as stack:
        actor = actor_for(policy, stack, deterministic, returns)
        table = actor_table(FleetRig(stack, policy, masks=actor.masks), actor)
    return averages(joint, table.T[None])


def checked_agent(env: Any, policy: Any) -> Any:
    policy = agent_of(policy)
    if isinstance(policy, Policy | Uniform | FleetPolicy):
        own: Any = policy.allowed if isinstance(policy, Uniform) else policy
        own.check_fits(stacks.fleet_of(env).layout)
    return policy


class FleetRig(Rig):
    """A position is an observation's true values, and a move is the set that sent."""

    model: Fleet

    @cached_property
    def subsets(self) -> Subsets:
        return Subsets(self.model.layout)

    @cached_property
    def layout(self) -> Layout:
        return self.subsets.layout

    def cells(self, positions: Ints | None = None) -> Ints:
        offsets = (self._where() if positions is None else positions) - self.layout.lows
        return np.asarray(np.ravel_multi_index(tuple(offsets.T), self.layout.shape))

    def positions(self, cells: Ints) -> Ints:
        return np.column_stack(np.unravel_index(cells, self.layout.shape)) + self.layout.lows

    def sight_of(self, cells: Ints) -> Sight:
        sight, fleet = super().sight_of(cells), self.model.layout
        if not (self.bare and self.with_masks):
            return sight
        masks = np.insert(fleet.allowed[self.subsets.cells(cells)], 0, True, axis=1)
        return Sight(sight.observations, list(fleet.flat_masks(masks)))

    def effects(self, cells: Ints, actions: Any) -> Ints:
        if not (self.bare and cells.size):
            return super().effects(cells, actions)
        picks = self.model.layout.picks(actions, cells.size)
        return self.subsets.granted(picks, self.subsets.cells(cells))

    def single(self, env: Any, move: int) -> list[int] | None:
        sent = int(self.subsets.numbers(env.copies.sent)[0])
        return super().single(env, move if move == RESET else sent)

    def batch(self, env: Any, moves: Ints) -> Ints | None:
        return super().batch(env, np.where(moves < 0, moves, self.subsets.numbers(env.copies.sent)))
