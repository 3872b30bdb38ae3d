"""The settings of the token rule's filter."""

from typing import NamedTuple

LARGEST = 1e30  # a reading beyond this is a missing one


class Forecast(NamedTuple):
    """What to send: the value that should serve the receiver best until the next update.

    Two levels follow the readings, each by a share of its distance, with outliers clipped.
    """

    fast: float = 1.0  # the share for the level that is sent
    clip: float = 20.0  # its outliers, in mean distances; 20 clips none
    trail: float = 0.5  # the share by which a third level follows that one, to show the trend
    lead: float = 0.0  # how much of the trend to add
    slow: float = 0.01  # the share for the usual level
    pull: float = 0.0  # how far to go towards the usual level
    low: float = -LARGEST  # it passes these only if the reading does
    high: float = LARGEST
    usual: float = 1.0  # the mean distance from the usual level, in the log
    pace: float = 0.0  # the share by which the recent distance follows it
    adapt: float = 0.0  # how much the recent one counts in the thresholds' scale
    snap: float = 0.0  # the fast share rises to this while the distances keep one sign
