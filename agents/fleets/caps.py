"""The time that a fleet's sensors spend at their caps. Its bias is not measured."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.fleets.model import Fleet
from token_envs.system import System

from ..planning.chains.averages import Outcome
from ..planning.chains.caveats import NO_TIME, time_at_caps
from ..support.caveats import Caveats

Averages = TypeVar("Averages", bound=Outcome)

ADVICE = "raise that cap in each kind of sensor, until the cost stops moving"


def capped_fields(fleet: Fleet) -> tuple[str, ...]:
    """The names that any of its kinds has."""
    return tuple(dict.fromkeys(name for kind in fleet.kinds for name in kind.system.capped))


def cap_flags(system: System, names: tuple[str, ...]) -> Bools:
    """By system state: whether it counts in `at_cap`, and then whether each field is at its cap."""
    flags = np.zeros((system.size, 1 + len(names)), np.bool_)
    flags[:, 0] = system._is_at_cap
    for cap in system._caps:
        flags[cap.states, 1 + names.index(cap.field)] = True
    return flags


def caveats_of_caps(names: tuple[str, ...], times: Floats) -> Caveats:
    """From a sensor's mean share of time under each of those flags."""
    return time_at_caps(_by_name(names, times), "on average, a sensor", ADVICE)


def with_caps(outcome: Averages, names: tuple[str, ...], times: Floats) -> Averages:
    """A fleet's averages, with what follows from those shares."""
    is_unbiased = bool((times[1:] <= NO_TIME).all())
    return replace(
        outcome,
        at_cap=min(float(times[0]), 1.0),
        at_caps=_by_name(names, times),
        cap_bias=0.0 if is_unbiased else None,
        caveats=caveats_of_caps(names, times),
    )


def _by_name(names: tuple[str, ...], times: Floats) -> dict[str, float]:
    return dict(zip(names, times[1:].clip(0, 1).tolist(), strict=True))
