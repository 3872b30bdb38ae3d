"""The rule by which `TokenBucket` rations actions.

One action is always free, and replaces any that the bucket cannot pay for. It is the *held* action.
Under "hold" that is the last one taken, and otherwise it never changes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from .. import checks
from ..arrays import Ints, Parameters, Space
from ..buckets import MAX_SIZE, REFILLS, Bucket

HOLD = "hold"
ARGUMENTS = ("rate", "b_max", "idle", "refill", "spends")


@dataclass(frozen=True)
class Rationing:
    """Actions are numbered from 0 here, whatever their space starts at.

    Attributes:
        rate: As it was asked for.
        refill: "random" or "steady".
        holds: Whether the action taken becomes the held one.
        first_held: The held action after a reset.
        spends: By action, the tokens that it takes unless it is the held one.
    """

    bucket: Bucket
    rate: float
    refill: str
    holds: bool
    first_held: int
    spends: tuple[int, ...]

    @classmethod
    def of(
        cls, space: Space, rate: float, b_max: int, idle: int | str, refill: str, spends: Any
    ) -> "Rationing":
        """From the arguments of `TokenBucket`, for the actions of `space`."""
        if not isinstance(space, Discrete):
            raise ValueError(f"a token bucket rations discrete actions, got {space}")
        rate = checks.positive("rate", rate)
        if rate > MAX_SIZE:
            raise ValueError(f"rate must be above 0 and up to {MAX_SIZE:,}, got {rate}")
        b_max = checks.integer("b_max", b_max, 1, MAX_SIZE)
        checks.choice("refill", refill, REFILLS)

        holds = isinstance(idle, str) and idle == HOLD
        first, n_actions = int(space.start), int(space.n)
        held = 0
        if not holds:
            name = f"idle, unless it is {HOLD!r},"
            held = checks.integer(name, idle, first, first + n_actions - 1) - first
        by_action = _spends(spends, n_actions, b_max, free=None if holds else held)
        return cls(Bucket.of(0, b_max, rate, refill), rate, refill, holds, held, by_action)

    @property
    def arguments(self) -> Parameters:
        """Those of a `TokenBucket` with this rule, around actions that start at 0."""
        idle = HOLD if self.holds else self.first_held
        values = self.rate, self.bucket.size, idle, self.refill, list(self.spends)
        return dict(zip(ARGUMENTS, values, strict=True))

    @property
    def fields(self) -> dict[str, range]:
        """What the observation gains."""
        fields = {self.bucket.field: range(self.bucket.capacity + 1)}
        return fields | ({"held": range(len(self.spends))} if self.holds else {})

    def prices(self, held: Ints) -> Ints:
        """What each action takes from the level, with a row for each held action."""
        is_change = np.arange(len(self.spends)) != held[..., None]
        return np.asarray(is_change * self.spends * self.bucket.unit)


def _spends(given: Any, n_actions: int, b_max: int, free: int | None) -> tuple[int, ...]:
    if given is None:
        return tuple(int(action != free) for action in range(n_actions))
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (n_actions,):
        raise ValueError(
            f"spends must be None, or a number for each of the {n_actions} actions, got {given!r}"
        )
    name = f"with b_max={b_max}, each of spends"
    spends = tuple(checks.integer(name, spend, 0, b_max) for spend in given)
    if free is not None and spends[free]:
        raise ValueError(f"the idle action is free, so its spend must be 0, got {spends[free]}")
    return spends
