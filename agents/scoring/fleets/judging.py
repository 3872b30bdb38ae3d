"""Score a schedule in the best way that its fleet's size allows in a few seconds."""

import math
from typing import Any

import numpy as np

from token_envs.fleets.model import Fleet

from ...planning.fleets.exact import fleet_optimum
from ...planning.fleets.relaxed import relaxation
from ...planning.outcome import relative_gap
from ...policies.subsets import too_large
from ...support.stacks import fleet_of
from ..estimates import Default
from .exact import measure_fleet
from .sampled import effort, sample_fleet

EXACT_STATES = 250_000
WARMUP, SLOTS = 1000, Default(5000)


def is_small(fleet: Fleet) -> bool:
    return fleet.layout.log_size <= math.log10(EXACT_STATES) and not too_large(fleet.layout)


def reference(fleet: Fleet) -> float:
    """What gaps are measured to: a small fleet's optimum, or else the relaxed bound."""
    return fleet_optimum(fleet) if is_small(fleet) else relaxation(fleet).lower_bound


def judge(env: Any, policy: Any) -> dict[str, Any]:
    """The `cost`, its `interval` if it was sampled, the `gap` to the reference, and the `rates`.

    Running statistics stand still, and every schedule is sampled from the same seeds.
    """
    found: Any
    if is_small(fleet := fleet_of(env)):
        found = measure_fleet(env, policy, frozen=True)
    else:
        slots, runs = effort(env, policy, SLOTS, Default())
        streams = np.random.SeedSequence(0).generate_state(runs, np.uint64)
        found = sample_fleet(env, policy, streams, WARMUP, slots, frozen=True)
    gap, interval = relative_gap(found.cost, reference(fleet)), getattr(found, "interval", None)
    return {"cost": found.cost, "gap": gap, "rates": found.rates, "interval": interval}
