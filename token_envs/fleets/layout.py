"""What a fleet's observations and actions mean, with nothing of the dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from numpy.typing import ArrayLike

from ..arrays import Bools, Floats, Ints
from ..layout import Layout, Ranges

MAX_MASK = 200_000_000


@dataclass(frozen=True, eq=False)
class FleetLayout(Ranges):
    """The sensors' layouts, joined in order. A learner may be given it.

    A *cell* is a position in the kinds' flattened tables, laid end to end. A *pick* is a channel's
    choice: 0 for none, or a sensor's number from 1.

    Attributes:
        kinds: The layout of each kind. Sensors of one kind have the same parameters and weight.
        weights: Each kind's weight.
        sensors: Each sensor's kind.
        channels: The most sensors that may update in a slot.
    """

    kinds: tuple[Layout, ...]
    weights: Floats
    sensors: Ints
    channels: int

    def __str__(self) -> str:
        counts = {"sensor": self.sensors.size, "channel": self.channels}
        return " on ".join(f"{n:,} {name}{'s' * (n > 1)}" for name, n in counts.items())

    @cached_property
    def counts(self) -> Ints:
        """The number of sensors of each kind."""
        return np.bincount(self.sensors, minlength=len(self.kinds))

    @cached_property
    def starts(self) -> Ints:
        """Where each sensor's fields begin in the observation, and then its length."""
        return np.append(0, np.array([len(k.fields) for k in self.kinds])[self.sensors].cumsum())

    @cached_property
    def bounds(self) -> Ints:
        return np.hstack([self.kinds[kind].bounds for kind in self.sensors.tolist()])

    @cached_property
    def log_size(self) -> float:
        """The base 10 logarithm of the number of the fleet's states."""
        return float(self.counts @ [math.log10(kind.size) for kind in self.kinds])

    @cached_property
    def first_cells(self) -> Ints:
        """Each kind's first cell, and then the number of cells."""
        return np.cumsum([0, *(kind.size for kind in self.kinds)])

    @cached_property
    def allowed(self) -> Bools:
        """Whether each cell allows an update."""
        return np.concatenate([kind.allowed.ravel() for kind in self.kinds])

    def action_space(self) -> Any:
        picks = self.sensors.size + 1
        return Discrete(picks) if self.channels == 1 else MultiDiscrete([picks] * self.channels)

    def by_kind(self, joined: Any) -> tuple[Any, ...]:
        """An array over the cells, as a table for each kind."""
        parts = np.split(joined, self.first_cells[1:-1])
        return tuple(part.reshape(k.shape) for part, k in zip(parts, self.kinds, strict=True))

    def cells(self, observations: Ints) -> Ints:
        """Each sensor's cell, for one observation or a batch of them."""
        cells, columns, strides = self._reading
        for column, stride in zip(columns, strides, strict=True):
            cells = cells + observations.take(column, axis=-1) * stride
        return np.asarray(cells)

    def checked(self, observations: ArrayLike) -> Ints:
        """Observations that came from outside, as whole numbers."""
        values = np.asarray(observations)
        if values.shape[-1:] != self.lows.shape or values.dtype.kind not in "iuf":
            raise ValueError(
                f"an observation must hold the {self.lows.size:,} fields of {self}, got "
                f"{values.dtype} of shape {values.shape}"
            )
        inside = (values >= self.lows) & (values <= self.bounds[1])
        if values.dtype.kind == "f":
            inside &= values % 1 == 0
        if not inside.all():
            *row, column = np.argwhere(~inside)[0]
            sensor = int(self.starts.searchsorted(column, "right"))
            own = values[tuple(row)][self.starts[sensor - 1] : self.starts[sensor]]
            raise ValueError(
                f"sensor {sensor}'s observation {own.tolist()} is outside its state space "
                f"({self.kinds[self.sensors[sensor - 1]]})"
            )
        return values.astype(np.int64, copy=False)

    def picks(self, actions: Any, copies: int | None = None) -> Ints:
        """One action, or one for each of `copies`, as rows with a pick for each channel."""
        given, size = np.asarray(actions), self.sensors.size
        shape = (copies,) * (copies is not None) + (self.channels,) * (self.channels > 1)
        kind = given.dtype.kind
        fits = given.shape == shape or (self.channels == 1 and given.shape == (*shape, 1))
        whole = kind in "iub" or (kind == "f" and np.array_equal(given, given.round()))
        if fits and whole and 0 <= given.min() <= given.max() <= size:
            return np.ascontiguousarray(given, np.int64).reshape(-1, self.channels)
        raise ValueError(
            f"an action must pick 0 (idle) or a sensor from 1 to {size} for each channel, in the "
            f"shape {shape}, got {actions!r}"
        )

    def flat_masks(self, masks: Any) -> Bools:
        """Masks over the picks, once for each channel, as MaskablePPO takes them."""
        if masks.size * self.channels > MAX_MASK:
            raise ValueError(
                f"a mask for each channel would have {masks.size * self.channels:,} entries; the "
                f"limit is {MAX_MASK:,}. All channels have the same, in info['action_mask']"
            )
        return np.tile(masks.astype(np.bool_), self.channels)

    @cached_property
    def _reading(self) -> tuple[Ints, Ints, Ints]:
        """Each sensor's cell at all zeros, and by field and sensor a column and its stride."""
        strides = np.zeros((len(self.kinds), max(len(k.fields) for k in self.kinds)), np.int64)
        origins = self.first_cells[:-1].copy()
        for k, kind in enumerate(self.kinds):
            own = np.cumprod([1, *kind.shape[:0:-1]])[::-1]
            strides[k, : own.size] = own
            origins[k] -= own @ kind.lows
        columns = np.minimum(
            self.starts[:-1] + np.arange(strides.shape[1])[:, None], self.starts[1:] - 1
        )
        return origins[self.sensors], columns, strides[self.sensors].T.copy()
