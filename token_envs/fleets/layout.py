"""What a fleet's observations and actions mean, with nothing of the dynamics."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from numpy.typing import ArrayLike

from ..arrays import Array, Bools, Floats, Ints, Space
from ..layout import Layout, Ranges, strides_of

MAX_MASK = 200_000_000
STEP = 0  # the move of a fleet that takes a slot, whichever sensors send


class _CellFormula(NamedTuple):
    """A sensor's cell is its origin, plus each of its fields times that field's stride."""

    origins: Ints  # by sensor
    columns: Ints  # by field and sensor: where the field is in the observation
    strides: Ints  # by field and sensor; 0 for a field that the sensor does not have


@dataclass(frozen=True, eq=False)
class FleetLayout(Ranges):
    """The sensors' layouts, joined in order. A learner may be given it.

    A *cell* numbers one state of one kind of sensor: it is an index into the kinds' flattened
    tables, laid end to end. A *pick* is a channel's choice: a sensor's number from 1, or 0.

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
        return f"{_counted(self.sensors.size, 'sensor')} on {_counted(self.channels, 'channel')}"

    @cached_property
    def counts(self) -> Ints:
        """The number of sensors of each kind."""
        return np.bincount(self.sensors, minlength=len(self.kinds))

    @cached_property
    def starts(self) -> Ints:
        """Where each sensor's fields begin in the observation, and then its length."""
        fields_by_kind = np.array([len(kind.fields) for kind in self.kinds])
        return np.append(0, fields_by_kind[self.sensors].cumsum())

    @cached_property
    def bounds(self) -> Ints:
        """A row of each field's lowest value, and a row of its highest."""
        return np.hstack([self.kinds[kind].bounds for kind in self.sensors.tolist()])

    @cached_property
    def log_size(self) -> float:
        """The base 10 logarithm of the number of the fleet's states."""
        log_sizes = [math.log10(kind.size) for kind in self.kinds]
        return float(self.counts @ log_sizes)

    @cached_property
    def first_cells(self) -> Ints:
        """Each kind's first cell, and then the number of cells."""
        sizes = [kind.size for kind in self.kinds]
        return np.cumsum([0, *sizes])

    @cached_property
    def allowed(self) -> Bools:
        """Whether each cell allows an update."""
        return np.concatenate([kind.allowed.ravel() for kind in self.kinds])

    def action_space(self) -> Space:
        """One pick for each channel."""
        n_picks = self.sensors.size + 1
        if self.channels == 1:
            return Discrete(n_picks)
        return MultiDiscrete([n_picks] * self.channels)

    def by_kind(self, joined: Array) -> tuple[Array, ...]:
        """An array over the cells, as a table for each kind."""
        parts = np.split(joined, self.first_cells[1:-1])
        return tuple(part.reshape(kind.shape) for part, kind in zip(parts, self.kinds, strict=True))

    def cells(self, observations: Ints) -> Ints:
        """Each sensor's cell, for one observation or a batch of them."""
        formula = self._cell_formula
        cells = formula.origins
        for columns, strides in zip(formula.columns, formula.strides, strict=True):
            cells = cells + observations.take(columns, axis=-1) * strides
        return cells

    def checked(self, observations: ArrayLike) -> Ints:
        """Observations that came from outside, as whole numbers."""
        values = np.asarray(observations)
        if values.shape[-1:] != self.lows.shape or values.dtype.kind not in "iuf":
            raise ValueError(
                f"an observation must hold the {self.lows.size:,} fields of {self}, got "
                f"{values.dtype} of shape {values.shape}"
            )
        is_valid = (values >= self.lows) & (values <= self.bounds[1])
        if values.dtype.kind == "f":
            is_valid &= values % 1 == 0
        if not is_valid.all():
            *row, column = np.argwhere(~is_valid)[0]
            sensor = int(self.starts.searchsorted(column, "right")) - 1
            own_values = values[tuple(row)][self.starts[sensor] : self.starts[sensor + 1]]
            raise ValueError(
                f"sensor {sensor + 1}'s observation {own_values.tolist()} is outside its state "
                f"space ({self.kinds[self.sensors[sensor]]})"
            )
        return values.astype(np.int64, copy=False)

    def picks(self, actions: ArrayLike, copies: int | None = None) -> Ints:
        """One action, or one for each of `copies`, as rows with a pick for each channel."""
        given = np.asarray(actions)
        batch_shape = () if copies is None else (copies,)
        with_channels = (*batch_shape, self.channels)
        shape = batch_shape if self.channels == 1 else with_channels

        is_whole = given.dtype.kind in "iub"
        if given.dtype.kind == "f":
            is_whole = np.array_equal(given, given.round())
        has_shape = given.shape in (shape, with_channels)
        if has_shape and is_whole and 0 <= given.min() <= given.max() <= self.sensors.size:
            return np.ascontiguousarray(given, np.int64).reshape(-1, self.channels)
        raise ValueError(
            f"an action must pick 0 (idle) or a sensor from 1 to {self.sensors.size} for each "
            f"channel, in the shape {shape}, got {actions!r}"
        )

    def flat_masks(self, masks: Array) -> Bools:
        """Masks over the picks, once for each channel, as MaskablePPO takes them."""
        if masks.size * self.channels > MAX_MASK:
            raise ValueError(
                f"a mask for each channel would have {masks.size * self.channels:,} entries; the "
                f"limit is {MAX_MASK:,}. All channels have the same, in info['action_mask']"
            )
        return np.tile(masks.astype(np.bool_), self.channels)

    @cached_property
    def _cell_formula(self) -> _CellFormula:
        most_fields = max(len(kind.fields) for kind in self.kinds)
        strides = np.zeros((len(self.kinds), most_fields), np.int64)
        origins = self.first_cells[:-1].copy()
        for k, kind in enumerate(self.kinds):
            own_strides = strides_of(kind)
            strides[k, : own_strides.size] = own_strides
            origins[k] -= own_strides @ kind.lows

        columns = self.starts[:-1] + np.arange(most_fields)[:, None]
        last_columns = self.starts[1:] - 1
        return _CellFormula(
            origins=origins[self.sensors],
            columns=np.minimum(columns, last_columns),
            strides=strides[self.sensors].T.copy(),
        )


def _counted(count: int, noun: str) -> str:
    """Such as '1 channel' or '1,000 sensors'."""
    return f"{count:,} {noun}s" if count > 1 else f"{count} {noun}"
