"""The settings of the token rule's filter, and what a log allows it to forecast."""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

LARGEST = 1e30  # a reading beyond this is a missing one
FEW_VALUES = 16
COUNTER_SHARE = 0.9  # of its changes go one way; the rest may be resets
RESTING_SHARE = 0.02  # of the readings are at a floor
GLITCH_SHARE = 0.01  # of them may be below it


class Forecast(NamedTuple):
    """A filter for the value that should serve the receiver best until the next update.

    It is exponential smoothing with a trend, drawn towards the usual level:

        forecast = fast + lead × (fast − trail) + pull × (slow − fast).

    Each of the three levels moves by a share of its distance from what it follows.

    Attributes:
        fast: The share by which the fast level follows the readings.
        clip: It clips outliers at this many mean distances; 20 clips none.
        trail: The share by which the trailing level follows the fast one.
        lead: How much of the trend to add.
        slow: The share by which the usual level follows the readings.
        pull: How far to go towards the usual level.
        low: The floor. The forecast passes it only if the reading does.
        high: The ceiling, likewise.
        usual: The readings' mean distance from the usual level, in the log.
        pace: The share by which the recent distance follows that distance.
        adapt: The weight of the recent distance in the scale of the thresholds.
        snap: The fast share rises to this while the readings stay on one side of the fast level.
    """

    fast: float = 1.0
    clip: float = 20.0
    trail: float = 0.5
    lead: float = 0.0
    slow: float = 0.01
    pull: float = 0.0
    low: float = -LARGEST
    high: float = LARGEST
    usual: float = 1.0
    pace: float = 0.0
    adapt: float = 0.0
    snap: float = 0.0


def why_no_forecast(readings: Floats) -> str | None:
    """What a forecast of these readings would break, if anything.

    A counter's forecast could not lead, since it stays within the range seen so far, and to lag
    gains nothing. So the reading itself is the best that may be sent.
    """
    n_values = np.unique(readings).size
    if n_values <= FEW_VALUES:
        return f"the readings take only {n_values} values"
    changes = np.diff(readings)
    rising = np.count_nonzero(changes > 0) / np.count_nonzero(changes)
    if max(rising, 1 - rising) >= COUNTER_SHARE:
        return "the readings move one way, as a counter's do"
    return None


def floor_and_ceiling(readings: Floats) -> tuple[float, float]:
    """The lowest and the highest value at which the readings rest, or ±LARGEST if they do not."""
    return _floor(readings), -_floor(-readings)


def _floor(readings: Floats) -> float:
    lowest = float(np.quantile(readings, GLITCH_SHARE, method="lower"))
    if (readings == lowest).mean() > RESTING_SHARE:
        return lowest
    return -LARGEST
