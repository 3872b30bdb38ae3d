"""Durations and rates in an engineer's own words."""

import re
from datetime import timedelta

from token_envs import checks

NUMBER = r"\d*\.?\d+(?:e[-+]?\d+)?"
UNITS = {
    0.001: ("ms", "millisecond"),
    1: ("s", "sec", "second"),
    60: ("min", "m", "minute"),
    3600: ("h", "hr", "hour"),
    86_400: ("d", "day"),
    604_800: ("w", "week"),
}


def duration(text: str | float | timedelta) -> float | None:
    """The seconds in "5min", "1.5 hours", "day" or a bare number of seconds; else None."""
    if isinstance(text, timedelta):
        text = text.total_seconds()
    match = re.fullmatch(rf"({NUMBER})?\s*([a-z]*)", str(text).strip().lower())
    for seconds, names in UNITS.items() if match and match[0] else ():
        if match and (match[2] or "s") in (
            *names,
            *(name + "s" for name in names if len(name) > 1),
        ):
            return float(match[1] or 1) * seconds or None
    return None


def spoken(seconds: float) -> str:
    """The duration in the largest unit that suits it."""
    unit = max((unit for unit in (1, 60, 3600, 86_400) if seconds >= unit), default=0.001)
    return f"{seconds / unit:.4g} {UNITS[unit][0]}"


def share_of_slots(rate: float | str, slot: float | None) -> float:
    """Read 0.1, "10%", "1/10", "6/hour" or "1 per 5 min" as updates per slot."""
    if not isinstance(rate, str):
        return checks.probability("rate", rate, zero=False)
    match = re.fullmatch(rf"({NUMBER})\s*(?:(%)|(?:/|per\b)\s*(.+))?", rate.strip().lower())
    period = duration(match[3]) if match and match[3] else 1.0
    if not match or not period or not float(match[1]):
        raise ValueError(
            f"rate must be a share of slots in (0, 1], such as 0.1, or a count per time, such as "
            f"6/hour or 30/day, got {rate!r}"
        )
    share = float(match[1]) / period / (100 if match[2] else 1)
    if match[3] and not re.fullmatch(NUMBER, match[3]):
        if slot is None:
            raise ValueError(
                f"rate {rate!r} needs the length of a slot, and the log has no timestamps; give "
                "--slot, such as --slot 5min"
            )
        share = float(f"{share * slot:.13g}")
    if not 0 < share <= 1:
        raise ValueError(f"rate {rate!r} is {share:.4g} updates per slot; it must be in (0, 1]")
    return share
