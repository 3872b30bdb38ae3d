"""The schedules that the literature on fleets measures against."""

from collections.abc import Callable

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ...policies.fleets import FleetPolicy, IndexPolicy, RandomOrder, RoundRobin, check_cells
from ...policies.policy import origin_of
from .arms import Arm
from .whittle import whittle_indices

FLEET_BASELINES = {
    "round_robin": "offers the channels to the sensors in turn",
    "random": "gives the channels to allowed sensors at random",
    "oldest_first": "serves the allowed sensors of greatest age",
    "max_weight": "serves those whose weight times squared cost would fall most",
    "whittle": "serves those of highest Whittle index, where there is one",
}
# The baselines of one sensor that have a meaning for many.
BORROWED = ("never", "greedy")


def fleet_baseline(name: str, fleet: Fleet) -> FleetPolicy:
    checks.choice("baseline of a fleet", name, [*FLEET_BASELINES, *BORROWED])
    check_cells(layout := fleet.layout)
    if name in ("round_robin", "random"):
        return (RandomOrder if name == "random" else RoundRobin)(layout, origin=origin_of(fleet))
    index, weighted = INDICES[name]
    tables = {kind: index(kind) for kind in dict.fromkeys(fleet.kinds)}
    pairs = zip(fleet.kinds, layout.weights, strict=True)
    indices = tuple(tables[kind] * (weight if weighted else 1) for kind, weight in pairs)
    return IndexPolicy(layout, indices, origin=origin_of(fleet))


def _age(model: Model) -> Floats:
    """In a system with no age, the cost of idling stands in."""
    system = model.system
    ages = system.ages if system.age else system.cost[:, 0]
    return np.resize(1.0 * ages, model.layout.size)


def _drift(model: Model) -> Floats:
    """For the age h this is p × h × (h + 2), the rule of Kadota et al. (2018)."""
    arm = Arm.of(model, whole=True)
    squares = (arm.cost - min(arm.cost.min(), 0)) ** 2
    idle, update = (squares[a] + matrix @ squares[0] for a, matrix in enumerate(arm.matrices))
    return np.where(np.isclose(idle, update, rtol=1e-12, atol=0), 0, idle - update)


def _whittle(model: Model) -> Floats:
    if not (found := whittle_indices(model, progress=False)).indexable:
        raise ValueError(
            f"{model.env_id} with {model.parameters} is not indexable, so there is no Whittle "
            "policy; the policy of solve_relaxed needs no such property"
        )
    return found.table


# How each ranks a sensor's states, and whether the sensor's weight counts.
INDICES: dict[str, tuple[Callable[[Model], Floats], bool]] = {
    "never": (lambda model: np.zeros(model.layout.size), False),
    "greedy": (_age, False),
    "oldest_first": (_age, False),
    "max_weight": (_drift, True),
    "whittle": (_whittle, True),
}
