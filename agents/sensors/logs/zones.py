"""Wall clocks that change in spring and autumn."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

from .timestamps import DAY, since_1970

HOUR = 3600


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ValueError(
            f"timezone must be a name such as Europe/Berlin or UTC, got {name!r}"
        ) from None


def in_utc(wall: Floats, zone: ZoneInfo) -> Floats:
    """The order of the rows tells a repeated hour's two passes apart. A skipped time is NaN."""
    if (np.diff(wall) < 0).sum() > (np.diff(wall) > 0).sum():
        return in_utc(wall[::-1], zone)[::-1]
    whole = np.floor(np.where(abs(wall) < 9e9, wall, np.nan))
    stamps = pd.DatetimeIndex(whole.astype("datetime64[s]"))
    both = [
        since_1970(stamps.tz_localize(zone, np.full(wall.size, summer), "NaT"))
        for summer in (True, False)
    ]
    early, late = np.minimum(*both), np.maximum(*both)
    twice = np.flatnonzero(early < late)
    for night in np.split(twice, np.flatnonzero(abs(np.diff(wall[twice])) > DAY) + 1):
        if (steps := np.diff(wall[night])).size and steps.min() <= 0:
            second = night[steps.argmin() + 1 :]
            early[second] = late[second]
    return np.asarray(early + wall - whole)


def clock_changes(wall: Floats) -> list[str]:
    """A note if the times jump by an hour in a Sunday's small hours, in spring or autumn."""
    steps = np.diff(wall)
    usual = np.median(steps) if steps.size else 0
    jumps = wall[1:][(abs(abs(steps - usual) - HOUR) < abs(usual) / 2) & (abs(usual) <= HOUR)]
    for when in pd.to_datetime(np.clip(jumps[:10_000], 0, 9e9), unit="s"):
        if when.month in (3, 4, 9, 10, 11) and when.weekday() == 6 and when.hour <= 4:
            return [
                f"The times jump by an hour on {when:%Y-%m-%d}. If clocks changed, give --timezone."
            ]
    return []
