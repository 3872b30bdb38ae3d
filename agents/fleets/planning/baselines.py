"""The schedules that the literature on fleets measures against."""

from collections.abc import Callable

import numpy as np

from token_envs import checks
from token_envs.actions import IDLE
from token_envs.arrays import Floats
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ...policies.fleets.schedules import (
    FleetPolicy,
    IndexPolicy,
    RandomOrder,
    RoundRobin,
    check_cells,
)
from ..model import fleet_origin
from .arms import Arm
from .whittle import indices_of

FLEET_BASELINES = {
    "round_robin": "offers the channels to the sensors in turn",
    "random": "gives the channels to allowed sensors at random",
    "oldest_first": "serves the allowed sensors of greatest age",
    "max_weight": "serves those whose weight times squared cost would fall most",
    "whittle": "serves those of highest Whittle index, where there is one",
}
# The baselines of one sensor that have a meaning for many.
SENSOR_BASELINES = ("never", "greedy")


def fleet_baseline(name: str, fleet: Fleet) -> FleetPolicy:
    """The baseline of this name, for a fleet."""
    checks.choice("baseline of a fleet", name, [*FLEET_BASELINES, *SENSOR_BASELINES])
    layout = fleet.layout
    check_cells(layout)
    origin = fleet_origin(fleet)
    if name == "round_robin":
        return RoundRobin(layout, origin=origin)
    if name == "random":
        return RandomOrder(layout, origin=origin)

    index_of = INDEX_FUNCTIONS[name]
    by_model = {model: index_of(model) for model in dict.fromkeys(fleet.kinds)}
    tables = [by_model[model] for model in fleet.kinds]
    if name in WEIGHTED:
        tables = [table * weight for table, weight in zip(tables, layout.weights, strict=True)]
    return IndexPolicy(layout, tuple(tables), origin=origin)


def _zero(model: Model) -> Floats:
    return np.zeros(model.layout.size)


def _age(model: Model) -> Floats:
    """Each state's age. In a system with no age, the cost of idling stands in."""
    system = model.system
    ages = system.ages if system.age else system.cost[:, IDLE]
    return np.resize(ages.astype(np.float64), model.layout.size)


def _lyapunov_drift(model: Model) -> Floats:
    """How much an update lowers the expected squared cost, over this slot and the next.

    For the age h this is p × h × (h + 2), the max-weight rule of Kadota et al. (2018).
    """
    arm = Arm.of(model, whole=True)
    squares = (arm.cost - min(arm.cost.min(), 0)) ** 2
    p_idle, p_update = arm.matrices
    idling = squares[0] + p_idle @ squares[0]
    updating = squares[1] + p_update @ squares[0]
    is_tie = np.isclose(idling, updating, rtol=1e-12, atol=0)
    return np.where(is_tie, 0, idling - updating)


def _whittle_index(model: Model) -> Floats:
    indices = indices_of(model, progress=False)
    if not indices.indexable:
        raise ValueError(
            f"{model.env_id} with {model.parameters} is not indexable, so there is no Whittle "
            "policy; the policy of solve_relaxed needs no such property"
        )
    return indices.table


INDEX_FUNCTIONS: dict[str, Callable[[Model], Floats]] = {
    "never": _zero,
    "greedy": _age,
    "oldest_first": _age,
    "max_weight": _lyapunov_drift,
    "whittle": _whittle_index,
}
WEIGHTED = ("max_weight", "whittle")  # their indices are multiplied by the sensor's weight
