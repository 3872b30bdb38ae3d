"""What an observation means, with nothing of the dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from .arrays import Bools, Ints
from .states import describe, grid

OBSERVATIONS = ("discrete", "scaled")


@dataclass(frozen=True, eq=False)
class Layout:
    """The fields of an observation, and the rule for spending from the buckets.

    It holds no probability, cost or refill rate, so a learner may be given it.

    Attributes:
        fields: Each field's name and range: the buckets first, then the system's state.
        units: For each bucket, the amount that one update spends.
        applies: For each bucket, the system states where it is spent and refilled.
        can_update: The system states where an update is possible at all.
        age: The field along which thresholds are read, if any.
    """

    fields: dict[str, range]
    units: tuple[int, ...]
    applies: Bools
    can_update: Bools
    age: str | None

    def __str__(self) -> str:
        return describe(self.fields)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.fields.values())

    @cached_property
    def lows(self) -> Ints:
        return np.array([values.start for values in self.fields.values()])

    @cached_property
    def highs(self) -> Ints:
        """Each field's highest value, or 1 where that is 0."""
        return np.array([max(values[-1], 1) for values in self.fields.values()])

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def system_fields(self) -> dict[str, range]:
        return dict(list(self.fields.items())[len(self.units) :])

    @cached_property
    def allowed(self) -> Bools:
        """Whether an update is allowed, as a table of this layout's shape."""
        levels = self.shape[: len(self.units)]
        allowed = np.array(np.broadcast_to(self.can_update, (*levels, self.can_update.size)))
        for axis, (unit, applies) in enumerate(zip(self.units, self.applies, strict=True)):
            np.moveaxis(allowed, axis, 0)[:unit] &= ~applies
        return allowed.reshape(self.shape)

    def allows(self, observation: ArrayLike) -> bool:
        """Whether one observation allows an update. It does not build the table."""
        values, buckets = np.asarray(observation), len(self.units)
        state = np.ravel_multi_index(tuple((values - self.lows)[buckets:]), self.shape[buckets:])
        return bool(self.allows_at(np.append(values[:buckets], state)[None])[0])

    def allows_at(self, positions: Ints) -> Bools:
        """The same for rows that hold the buckets' levels and the index of a system state."""
        levels, states = positions[:, :-1], positions[:, -1]
        short = self.applies[:, states].T & (levels < self.units)
        return np.asarray(self.can_update[states] & ~short.any(axis=1))

    def space(self, observation: str = "discrete") -> Any:
        """The observation space. It starts at zero, since Stable-Baselines3 accepts no other."""
        if observation == "scaled":
            return Box(0, 1, (len(self.fields),), np.float32)
        return MultiDiscrete([values.stop for values in self.fields.values()])

    def scale(self, observations: ArrayLike) -> NDArray[np.float32]:
        """True values as `observation="scaled"` shows them: each over its field's highest."""
        return np.asarray(np.divide(observations, self.highs), np.float32)

    def unscale(self, observations: ArrayLike) -> Ints:
        """The true values behind scaled observations."""
        return np.asarray(np.rint(np.multiply(observations, self.highs)), np.int64)

    def observations(self) -> Ints:
        """Every observation, in the order of `index`."""
        return grid(self.fields)

    def index(self, observations: ArrayLike) -> Ints:
        """The position in a flattened table of one observation, or of each in a batch."""
        values = np.asarray(observations)
        if values.shape[-1:] != (len(self.shape),) or values.dtype.kind not in "iuf":
            raise ValueError(f"an observation must hold ({self}), got {observations!r}")
        offsets = values - self.lows
        outside = ((offsets < 0) | (offsets >= self.shape) | (offsets % 1 != 0)).any(axis=-1)
        if outside.any():
            culprit = values[outside][0].tolist()
            raise ValueError(f"observation {culprit} is outside the state space ({self})")
        columns = tuple(np.moveaxis(offsets.astype(np.int64), -1, 0))
        return np.asarray(np.ravel_multi_index(columns, self.shape), np.int64)
