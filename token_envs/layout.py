"""What a state or an observation means, with nothing of the dynamics.

Either holds the buckets' levels, and then the fields of the *system state*. Its *index* is its
position in a flattened table, where the last field varies fastest. `views.py` joins the two.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from .actions import IDLE, TWO_ACTIONS
from .arrays import Bools, Floats, Ints, Space
from .states import describe_fields, describe_state, grid

OBSERVATIONS = ("discrete", "scaled")


class Ranges:
    """The ranges of an observation's fields, and the two ways of showing them."""

    @cached_property
    def bounds(self) -> Ints:
        """A row of each field's lowest value, and a row of its highest."""
        raise NotImplementedError

    @cached_property
    def lows(self) -> Ints:
        """Each field's lowest value."""
        return np.asarray(self.bounds[0])

    @cached_property
    def highs(self) -> Ints:
        """Each field's highest value, or the size of its lowest if that is more; and at least 1."""
        return np.asarray(abs(self.bounds).max(axis=0).clip(1))

    def space(self, observation: str = "discrete") -> Space:
        """The observation space. It starts at zero, since Stable-Baselines3 accepts no other.

        So if a field can be negative, the whole numbers are given as a `Box`.
        """
        is_signed = self.lows < 0
        if observation == "scaled":
            return Box(np.where(is_signed, -1, 0).astype(np.float32), 1, dtype=np.float32)
        if is_signed.any():
            return Box(self.lows.clip(max=0), self.bounds[1].clip(1), dtype=np.int64)
        return MultiDiscrete(self.bounds[1] + 1)

    def scale(self, observations: ArrayLike) -> NDArray[np.float32]:
        """True values as `observation="scaled"` shows them: each over its field's `highs`."""
        return np.asarray(np.divide(observations, self.highs), np.float32)

    def unscale(self, observations: ArrayLike) -> Ints:
        """The true values behind scaled observations."""
        return np.asarray(np.rint(np.multiply(observations, self.highs)), np.int64)


@dataclass(frozen=True, eq=False)
class Layout(Ranges):
    """The fields of a state or of an observation, and the rule for spending from the buckets.

    It holds no probability, cost or refill rate, so a learner may be given it.

    Attributes:
        fields: Each field's name and range: the buckets first, then the system's state.
        units: For each bucket, what one token counts as in its level.
        applies: For each bucket, the system states where it is spent and refilled.
        spends: By bucket, system state and action, the tokens spent.
        possible: By system state and action, whether it is allowed when the buckets are full.
        age: The field along which thresholds are read, if any.
        actions: The actions' names.
        idle: The action that idles, if one does in every state. Any other is an update.
        fallbacks: By system state, the action that replaces a masked one. It is always allowed.
    """

    fields: dict[str, range]
    units: tuple[int, ...]
    applies: Bools
    spends: Ints
    possible: Bools
    age: str | None
    actions: tuple[str, ...] = TWO_ACTIONS
    idle: int | None = IDLE
    fallbacks: Ints = field(default_factory=lambda: np.zeros(0, np.int64), repr=False)

    def __post_init__(self) -> None:
        if not self.fallbacks.size:
            object.__setattr__(self, "fallbacks", np.full(len(self.possible), self.idle))

    @classmethod
    def plain(
        cls,
        fields: dict[str, range],
        units: tuple[int, ...],
        applies: Bools,
        can_update: Bools,
        age: str | None,
    ) -> "Layout":
        """The layout of a system with two actions, where an update spends one token."""
        possible = np.column_stack([np.ones_like(can_update), can_update])
        tokens_by_action = [0, 1]
        spends = applies[..., None] * possible * tokens_by_action
        return cls(fields, units, applies, spends, possible, age)

    def __str__(self) -> str:
        return describe_fields(self.fields)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each field."""
        return tuple(len(values) for values in self.fields.values())

    @cached_property
    def bounds(self) -> Ints:
        """A row of each field's lowest value, and a row of its highest."""
        lows = [values[0] for values in self.fields.values()]
        highs = [values[-1] for values in self.fields.values()]
        return np.array([lows, highs])

    @property
    def size(self) -> int:
        """The number of observations."""
        return math.prod(self.shape)

    @property
    def system_fields(self) -> dict[str, range]:
        """The fields that are not buckets."""
        names = list(self.fields)[len(self.units) :]
        return {name: self.fields[name] for name in names}

    @property
    def can_update(self) -> Bools:
        """The system states where an update is possible at all."""
        return _has_choice(self.possible)

    @cached_property
    def prices(self) -> Ints:
        """`spends`, as amounts of each bucket's level."""
        units = np.array(self.units, np.int64)
        return self.spends * units[:, None, None]

    @cached_property
    def patterns(self) -> tuple[Ints, Ints]:
        """Groups of system states that treat the buckets alike.

        Returns one state from each group, and each state's group.
        """
        # The first column keeps the rows from being empty without buckets.
        rows = np.column_stack([self.possible[:, 0], *self.applies, *self.spends])
        return equal_rows(rows)

    @cached_property
    def masks(self) -> Bools:
        """Whether each action is allowed: this layout's shape, and then the actions."""
        n_buckets = len(self.units)
        # The axes are the action, each bucket's level, and the system state.
        any_levels = (len(self.actions), *[1] * n_buckets, -1)
        masks = self.possible.T.reshape(any_levels)
        for k, needed in enumerate(self.prices):
            later_axes = [1] * (n_buckets - k)
            levels = np.arange(self.shape[k]).reshape(-1, *later_axes)
            masks = masks & (levels >= needed.T.reshape(any_levels))
        return np.moveaxis(masks.reshape(-1, *self.shape), 0, -1)

    @cached_property
    def allowed(self) -> Bools:
        """Whether there is more to do than the fallback, as a table of this layout's shape."""
        if self.idle == IDLE:  # this is far quicker
            return np.asarray(self.masks[..., 1:].any(axis=-1))
        return _has_choice(self.masks)

    def allows(self, observation: ArrayLike, action: int | None = None) -> bool:
        """Whether one observation allows `action`, or else any update. It builds no table."""
        n_buckets = len(self.units)
        offsets = np.asarray(observation) - self.lows
        system_state = np.ravel_multi_index(tuple(offsets[n_buckets:]), self.shape[n_buckets:])
        position = np.append(offsets[:n_buckets], system_state)
        mask = self.masks_at(position[None])[0]
        if action is None:
            return bool(_has_choice(mask))
        return bool(mask[action])

    def masks_at(self, positions: Ints) -> Bools:
        """The masks of rows that hold the buckets' levels and the index of a system state."""
        levels = positions[:, :-1].T
        system_states = positions[:, -1]
        affordable = (levels[..., None] >= self.prices[:, system_states]).all(axis=0)
        return np.asarray(self.possible[system_states] & affordable)

    def masked_error(self, action: int, observation: Ints | Sequence[int]) -> ValueError:
        """The error that a strict environment raises for a masked action."""
        state = describe_state(self.fields, observation)
        allowed = [str(a) for a in range(len(self.actions)) if self.allows(observation, a)]
        return ValueError(
            f"action {action} ({self.actions[action]}) is masked at {state}; only action "
            f"{' or '.join(allowed)} is allowed"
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
        is_wrong = (offsets < 0) | (offsets >= self.shape) | (offsets % 1 != 0)
        outside = is_wrong.any(axis=-1)
        if outside.any():
            culprit = values[outside][0].tolist()
            raise ValueError(f"observation {culprit} is outside the state space ({self})")
        columns = tuple(np.moveaxis(offsets.astype(np.int64), -1, 0))
        return np.asarray(np.ravel_multi_index(columns, self.shape), np.int64)


def _has_choice(masks: Bools) -> Bools:
    return np.asarray(np.count_nonzero(masks, axis=-1) > 1)


def fallbacks_at(layout: Layout, indices: Ints | None = None) -> Ints:
    """The action that replaces a masked one, at some indices of a flattened table or at all."""
    if indices is None:
        return np.tile(layout.fallbacks, layout.size // layout.fallbacks.size)
    return layout.fallbacks[indices % layout.fallbacks.size]


def with_masks_obeyed(layout: Layout, probabilities: Floats) -> Floats:
    """Give each masked action's probability to the fallback. The last axes are index and action."""
    allowed_part = probabilities * layout.masks.reshape(layout.size, -1)
    p_masked = (probabilities - allowed_part).sum(axis=-1)
    fallbacks = (..., np.arange(layout.size), fallbacks_at(layout))
    allowed_part[fallbacks] = np.minimum(allowed_part[fallbacks] + p_masked, 1)
    return np.asarray(allowed_part)


def observations_at(layout: Layout, indices: Ints) -> Ints:
    """The observation at each index, one to a row. It is the inverse of `Layout.index`."""
    offsets = np.column_stack(np.unravel_index(indices, layout.shape))
    return offsets + layout.lows


def strides_of(layout: Layout) -> Ints:
    """How far the index moves when each field grows by 1."""
    shape = layout.shape
    return np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)


def indices_among(options: Sequence[Collection[int]], shape: Sequence[int]) -> set[int]:
    """The index in a flattened table of each way to take one of the options along every axis."""
    indices = {0}
    for offsets, length in zip(options, shape, strict=True):
        indices = {index * length + offset for index in indices for offset in offsets}
    return indices


def equal_rows(table: ArrayLike) -> tuple[Ints, Ints]:
    """Groups of equal rows of whole numbers: one row from each group, and each row's group."""
    rows = np.ascontiguousarray(table, np.int64)
    if (rows == rows[0]).all():
        return np.zeros(1, np.int64), np.zeros(len(rows), np.int64)
    # Comparing each row as one string of bytes is far quicker than `unique(axis=0)`.
    keys = rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, examples, groups = np.unique(keys, return_index=True, return_inverse=True)
    return examples, groups
