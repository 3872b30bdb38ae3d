"""Start a learner's form for a fleet, by the learner's name."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from token_envs import checks
from token_envs.arrays import Env

from ...learning.registry import FLEET_LEARNERS
from ...learning.training import start_learner
from ...policies.fleets.schedules import FleetPolicy, check_cells
from ..model import fleet_of, fleet_origin
from .auction import fleet_layout_of


def fleet_training(
    name: str, env: Env, checkpoints: Sequence[int], seed: int, settings: Mapping[str, float]
) -> Iterator[FleetPolicy]:
    """A learner's schedule at each checkpoint, with its `origin`."""
    checks.choice("learner for a fleet", name, FLEET_LEARNERS)
    check_cells(fleet_layout_of(env))
    policies = start_learner(f"{__package__}", name, env, checkpoints, seed, settings)
    origin = fleet_origin(fleet_of(env))
    return (replace(policy, origin=origin) for policy in policies)
