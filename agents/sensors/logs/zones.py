"""Wall clocks that change in spring and autumn."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

from .timestamps import DAY, since_1970

HOUR = 3600
LATEST = 9e9  # seconds from 1970 that pandas can hold
MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)
SUNDAY = 6


def zone_named(name: str) -> ZoneInfo:
    """The time zone with an IANA name."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ValueError(
            f"timezone must be a name such as Europe/Berlin or UTC, got {name!r}"
        ) from None


def in_utc(wall: Floats, zone: ZoneInfo) -> Floats:
    """A wall clock's times as UTC. One that the clock skipped is NaN.

    The order of the rows tells a repeated hour's two passes apart.
    """
    if (np.diff(wall) < 0).sum() > (np.diff(wall) > 0).sum():  # newest first
        return in_utc(wall[::-1], zone)[::-1]
    whole_seconds = np.floor(np.where(abs(wall) < LATEST, wall, np.nan))
    stamps = pd.DatetimeIndex(whole_seconds.astype("datetime64[s]"))
    as_summer = since_1970(stamps.tz_localize(zone, np.full(wall.size, True), "NaT"))
    as_winter = since_1970(stamps.tz_localize(zone, np.full(wall.size, False), "NaT"))
    utc = np.minimum(as_summer, as_winter)
    second_pass = np.maximum(as_summer, as_winter)

    ambiguous = np.flatnonzero(utc < second_pass)
    night_starts = np.flatnonzero(abs(np.diff(wall[ambiguous])) > DAY) + 1
    for night in np.split(ambiguous, night_starts):
        steps = np.diff(wall[night])
        if steps.size and steps.min() <= 0:
            after_change = night[steps.argmin() + 1 :]
            utc[after_change] = second_pass[after_change]
    return np.asarray(utc + wall - whole_seconds)


def clock_changes(wall: Floats) -> list[str]:
    """A note if the times jump by an hour in a Sunday's small hours, in spring or autumn."""
    steps = np.diff(wall)
    usual = np.median(steps) if steps.size else 0
    if abs(usual) > HOUR:
        return []
    is_hour_off = abs(abs(steps - usual) - HOUR) < abs(usual) / 2
    jumps = wall[1:][is_hour_off][:10_000]
    for when in pd.to_datetime(np.clip(jumps, 0, LATEST), unit="s"):
        if when.month in MONTHS_OF_CHANGE and when.weekday() == SUNDAY and when.hour <= 4:
            return [
                f"The times jump by an hour on {when:%Y-%m-%d}. If clocks changed, give --timezone."
            ]
    return []
