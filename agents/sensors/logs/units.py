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
    if not match or not match[0]:
        return None
    count = float(match[1] or 1)
    unit = match[2] or "s"
    for seconds, names in UNITS.items():
        plurals = [f"{name}s" for name in names if len(name) > 1]
        if unit in names or unit in plurals:
            return count * seconds or None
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
    count, percent, per = match.groups() if match else ("0", None, None)
    period = duration(per) if per else 1.0
    if not period or not float(count):
        raise ValueError(
            f"rate must be a share of slots in (0, 1], such as 0.1, or a count per time, such as "
            f"6/hour or 30/day, got {rate!r}"
        )
    share = float(count) / period
    if percent:
        share /= 100
    is_per_time = per and not re.fullmatch(NUMBER, per)
    if is_per_time:
        if slot is None:
            raise ValueError(
                f"rate {rate!r} needs the length of a slot, and the log has no timestamps; give "
                "--slot, such as --slot 5min"
            )
        share = float(f"{share * slot:.13g}")  # so that 6/hour of 10 minutes is exactly 1
    if not 0 < share <= 1:
        raise ValueError(f"rate {rate!r} is {share:.4g} updates per slot; it must be in (0, 1]")
    return share
