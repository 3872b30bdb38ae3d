"""What an observation means, with nothing of the dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from .actions import TWO_ACTIONS
from .arrays import Bools, Ints
from .states import describe, grid

OBSERVATIONS = ("discrete", "scaled")


class Ranges:
    """The ranges of an observation's fields, and the two ways of showing them."""

    @cached_property
    def bounds(self) -> Ints:
        """A row of each field's lowest value, and a row of its highest."""
        raise NotImplementedError

    @cached_property
    def lows(self) -> Ints:
        return np.asarray(self.bounds[0])

    @cached_property
    def highs(self) -> Ints:
        """Each field's highest value, or 1 where that is 0."""
        return np.asarray(self.bounds[1].clip(1))

    def space(self, observation: str = "discrete") -> Any:
        """The observation space. It starts at zero, since Stable-Baselines3 accepts no other."""
        if observation == "scaled":
            return Box(0, 1, self.lows.shape, np.float32)
        return MultiDiscrete(self.bounds[1] + 1)

    def scale(self, observations: ArrayLike) -> NDArray[np.float32]:
        """True values as `observation="scaled"` shows them: each over its field's highest."""
        return np.asarray(np.divide(observations, self.highs), np.float32)

    def unscale(self, observations: ArrayLike) -> Ints:
        """The true values behind scaled observations."""
        return np.asarray(np.rint(np.multiply(observations, self.highs)), np.int64)


@dataclass(frozen=True, eq=False)
class Layout(Ranges):
    """The fields of an observation, and the rule for spending from the buckets.

    It holds no probability, cost or refill rate, so a learner may be given it.

    Attributes:
        fields: Each field's name and range: the buckets first, then the system's state.
        units: For each bucket, what one token counts as in its level.
        applies: For each bucket, the system states where it is spent and refilled.
        spends: By bucket, system state and action, the tokens spent.
        possible: By system state and action, whether it is allowed when the buckets are full.
        age: The field along which thresholds are read, if any.
        actions: The actions' names. The first idles, and any other is an update.
    """

    fields: dict[str, range]
    units: tuple[int, ...]
    applies: Bools
    spends: Ints
    possible: Bools
    age: str | None
    actions: tuple[str, ...] = TWO_ACTIONS

    @classmethod
    def plain(
        cls,
        fields: dict[str, range],
        units: tuple[int, ...],
        applies: Bools,
        can_update: Bools,
        age: str | None,
    ) -> "Layout":
        """Two actions, and one token to an update."""
        possible = np.column_stack([np.ones_like(can_update), can_update])
        return cls(fields, units, applies, applies[..., None] * possible * [0, 1], possible, age)

    def __str__(self) -> str:
        return describe(self.fields)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.fields.values())

    @cached_property
    def bounds(self) -> Ints:
        return np.array([(values[0], values[-1]) for values in self.fields.values()]).T.copy()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def system_fields(self) -> dict[str, range]:
        return dict(list(self.fields.items())[len(self.units) :])

    @property
    def can_update(self) -> Bools:
        """The system states where an update is possible at all."""
        return np.asarray(self.possible[:, 1:].any(axis=1))

    @cached_property
    def prices(self) -> Ints:
        """`spends`, as amounts of each bucket's level."""
        return self.spends * np.array(self.units, np.int64)[:, None, None]

    @cached_property
    def patterns(self) -> tuple[Ints, Ints]:
        """Group the system states that treat the buckets alike: an example of each, and labels."""
        rows = np.column_stack([self.possible[:, 0], *self.applies, *self.spends]).astype(np.int64)
        whole = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel()
        return np.unique(whole, return_index=True, return_inverse=True)[1:]

    @cached_property
    def masks(self) -> Bools:
        """Whether each action is allowed: this layout's shape, and then the actions."""
        buckets = len(self.units)
        masks = self.possible.T.reshape(len(self.actions), *[1] * buckets, -1)
        for axis, prices in enumerate(self.prices):
            levels = np.arange(self.shape[axis]).reshape(-1, *[1] * (buckets - axis))
            masks = masks & (levels >= prices.T.reshape(len(self.actions), *[1] * buckets, -1))
        return np.moveaxis(masks.reshape(-1, *self.shape), 0, -1)

    @cached_property
    def allowed(self) -> Bools:
        """Whether any update is allowed, as a table of this layout's shape."""
        return np.asarray(self.masks[..., 1:].any(axis=-1))

    def allows(self, observation: ArrayLike, action: int | None = None) -> bool:
        """Whether one observation allows `action`, or else any update. It builds no table."""
        values, buckets = np.asarray(observation), len(self.units)
        state = np.ravel_multi_index(tuple((values - self.lows)[buckets:]), self.shape[buckets:])
        mask = self.masks_at(np.append(values[:buckets], state)[None])[0]
        return bool(mask[1:].any() if action is None else mask[action])

    def masks_at(self, positions: Ints) -> Bools:
        """The masks of rows that hold the buckets' levels and the index of a system state."""
        levels, states = positions[:, :-1].T, positions[:, -1]
        enough = (levels[..., None] >= self.prices[:, states]).all(axis=0)
        return np.asarray(self.possible[states] & enough)

    def masked_error(self, action: int, observation: Any) -> ValueError:
        """What a strict environment raises."""
        state = ", ".join(f"{n}={v}" for n, v in zip(self.fields, observation, strict=True))
        others = [str(a) for a in range(len(self.actions)) if self.allows(observation, a)]
        return ValueError(
            f"action {action} ({self.actions[action]}) is masked at {state}; only action "
            f"{' or '.join(others)} is allowed"
        )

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
