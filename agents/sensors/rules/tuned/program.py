"""A tuned rule as the numbers that run it, in the types that a device holds them in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .forecast import Forecast

Single = np.float32
Singles = NDArray[np.float32]

MAX_COUNT = 2**32 - 1  # a device counts credits and slots in 32 bits
FIRST_RANDOM = 2463534242  # the seed of a random refill


class Trigger(NamedTuple):
    """What decides an update, for a kernel. `SendingRule` and its bucket describe each number."""

    unit: int
    increment: int
    capacity: int
    odds: int
    full: int
    stride: int
    shortest: int
    longest: int
    ack: bool
    now: Single
    retry: Single
    patience: Single
    loss: Single


class Program(NamedTuple):
    """All that a sender or a replay needs of a `SendingRule`."""

    trigger: Trigger
    thresholds: Singles
    forecast: Forecast | None
    forecast_share: float
    period: int
    version: int
