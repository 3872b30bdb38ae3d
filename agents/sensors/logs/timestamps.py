"""Read a column of timestamps as people write them, into seconds since 1970."""

import re
import warnings
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from token_envs.arrays import Floats

DAY = 86_400
ORDERS = ("dmy", "mdy", "ymd")
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
ZONES |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11}
ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
TIME_SIGNS = re.compile(
    rf"(?<![-+\d])\d\d?:\d\d|^\[?\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d|"
    rf"\d\W*{MONTH}\W+\d|\b{MONTH}\W+\d+\D+\d|^(19|20)\d{{6}}[-T_ ]\d{{4}}|^\d{{8}}T\d",
    re.I,
)
ADDRESS = re.compile(r"([\da-f]{2}:){5}[\da-f]{2}|\d+(\.\d+){3}(:\d+)?$", re.I)  # MAC or IP
# A clock without colons, after a date or alone: 02.00.00, 02-00, 02h00 or 020000.
ODD_CLOCK = re.compile(
    r"^(?:(\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[-T_ ]+)?"
    r"(\d\d?)([-.h_]?)(\d\d)(?:(?:\3|m)(\d\d))?s?(?!\d)"
)
# The clock, with its half of the day and its zone.
CLOCK = re.compile(
    r"(?<!\d)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\b\.?)?)"
    r"\s*((?:[a-z][a-z_/]*)?\s*(?:[-+]\d{1,2}(?::?\d\d)?)?)",
    re.I,
)


def looks_like_time(text: str) -> bool:
    return len(text) < 64 and bool(TIME_SIGNS.search(text)) and not ADDRESS.match(text)


def has_zone(text: str) -> bool:
    match = CLOCK.search(text)
    zone = match[2].strip().lower() if match else re.sub(r"^\d{8}T[\d.]+", "", text).lower()
    return zone in ZONES or bool(re.fullmatch(r"[a-z ]*[-+][\d:]+", zone))


def read_times(texts: Any, order: str | None) -> Floats:
    """NaN where a timestamp cannot be read. Times with no zone are taken as they stand."""
    middle = texts[len(texts) // 2].strip()
    if ":" not in middle and (odd := ODD_CLOCK.match(middle)) and (odd[1] or _is_clock(texts)):
        texts = with_colons(texts)
    if order is None and re.match(r"\s*\d{4}-?\d\d-?\d\d", texts[len(texts) // 2]):
        seconds = since_1970(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"))
        if not np.isnan(seconds).any():
            return seconds
    dates, clocks, zones = [], [], []
    for text in texts:
        match = CLOCK.search(text)
        dates.append(f"{text[: match.start()]} {text[match.end() :]}" if match else text)
        torn = len(text) > 20 and CLOCK.search(dates[-1])  # one timestamp runs into another
        clocks.append(
            "99:99" if torn else match[1] if match else "0:00" if text.strip() else "99:99"
        )
        zones.append(match[2] if match else "")

    def each(parts: list[str], read: Any) -> Floats:
        codes, distinct = pd.factorize(np.array(parts, object))
        return np.asarray(np.take(read(list(distinct)), codes), np.float64)

    seconds = each(clocks, lambda distinct: [_clock(text) for text in distinct]) - each(
        zones, _zones
    )
    undated = np.array([not day.strip(" []") for day in dates])
    if undated.mean() > 0.5:  # a clock alone, which wraps at midnight
        seconds[~undated] = np.nan
        return _past_midnights(seconds)
    return seconds + DAY * each(dates, lambda distinct: _days(distinct, order))


def clock_times(texts: Any) -> Floats:
    """The seconds since midnight."""
    codes, distinct = pd.factorize(with_colons(texts))
    matches = map(CLOCK.search, distinct)
    return np.asarray(np.take([_clock(m[1]) if m else np.nan for m in matches], codes))


def formatted_times(texts: Any, pattern: str) -> Floats:
    stripped = [text.strip() for text in texts]
    try:
        seconds = since_1970(pd.to_datetime(stripped, format=pattern, utc=True, errors="coerce"))
    except (ValueError, re.error) as error:
        raise ValueError(f"--time-format {pattern!r} is no strptime pattern: {error}") from None
    if not re.search("%[djcx]", pattern) and "%H" in pattern.replace("%I", "%H"):
        return _past_midnights(seconds % DAY)
    return seconds


def midnights(year: Floats, month: Any, day: Any) -> Floats:
    parts = pd.DataFrame({"year": year, "month": month, "day": day}).clip(0, 9999).fillna(0)
    return since_1970(pd.DatetimeIndex(pd.to_datetime(parts, utc=True, errors="coerce")))


def calendar_numbers(numbers: Floats, spreadsheet: bool) -> Floats | None:
    """Read 20240131235959 and its shorter forms, and spreadsheet dates; None for the rest."""
    typical = np.nanmedian(numbers)
    for pattern in ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        if 1970 <= typical / 10 ** (len(pattern) - 2) < 2100:
            texts = np.nan_to_num(numbers).clip(0, 1e15).astype(np.int64).astype(str)
            seconds = since_1970(pd.to_datetime(texts, format=pattern, utc=True, errors="coerce"))
            if np.isfinite(seconds).mean() > 0.9:
                return seconds
    days = 30_000 < typical < 70_000 and 0 < np.nanmedian(np.abs(np.diff(numbers))) < 0.75
    return spreadsheet_days(numbers) if spreadsheet and days else None


def spreadsheet_days(numbers: Floats) -> Floats:
    return np.round((numbers - 25_569) * DAY)


def epoch_numbers(numbers: Floats) -> Floats | None:
    """Read the time since 1970 in any unit; None for other numbers."""
    typical = np.nanmedian(numbers)
    return next((numbers / unit for unit in (1, 1e3, 1e6, 1e9) if 3e8 < typical / unit < 5e9), None)


def since_1970(stamps: Any) -> Floats:
    return np.array((stamps - pd.Timestamp(0, unit="s", tz="UTC")).total_seconds(), np.float64)


def _past_midnights(seconds: Floats) -> Floats:
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=DAY)
    return seconds


def _is_clock(texts: Any) -> bool:
    """Whether these are like 02.00.00, with a middle part that no date could have."""
    matches = [re.fullmatch(r"\d\d?[-.](\d\d)[-.]\d\d", text.strip()) for text in texts[:5000]]
    return any(match and (match[1] == "00" or match[1] > "31") for match in matches)


def with_colons(texts: Any) -> Any:
    def mend(match: re.Match[str]) -> str:
        return f"{match[1] or ''} {match[2]:0>2}:{match[4]}:{match[5] or '00'}".strip()

    return np.array([t if ":" in t else ODD_CLOCK.sub(mend, t.strip()) for t in texts], object)


def _clock(text: str) -> float:
    digits = text.lower().rstrip("apm. \u202f\xa0")
    hours, minutes, seconds = map(float, [*digits.replace(",", ".").split(":"), "0"][:3])
    if half := text[len(digits) :].strip().lower():
        hours = hours % 12 + 12 * half.startswith("p")
    return 3600 * hours + 60 * minutes + seconds if hours <= 24 and minutes < 60 else np.nan


def _zones(zones: list[str]) -> list[float]:
    """Each zone's offset. A name that is the only one in the log need not be known."""
    offsets = []
    for zone in map(str.lower, zones):
        if match := re.search(r"([-+])(\d\d?)(?::?(\d\d))?$", zone):
            offsets.append(int(match[1] + "60") * (60 * int(match[2]) + int(match[3] or 0)))
        elif zone.strip() in ZONES or len(set(filter(None, zones))) < 2 or not zone:
            offsets.append(3600 * ZONES.get(zone.strip(), 0))
        else:
            raise ValueError(
                f"the time zone {zone!r} is unknown; write it as an offset like +01:00"
            )
    return list(map(float, offsets))


def _days(texts: list[str], order: str | None) -> Floats:
    texts = [
        re.sub(r"(?<=\d)[T_]\s*$|\bat\b", "", text, flags=re.I).strip(" ,[]") for text in texts
    ]
    numeric = [NUMERIC_DATE.search(text) for text in texts]
    with warnings.catch_warnings(action="ignore"):
        worded = [
            text if not match and re.search(r"\d", text) else ""
            for text, match in zip(texts, numeric, strict=True)
        ]
        days = since_1970(pd.to_datetime(worded, format="mixed", utc=True, errors="coerce")) / DAY
    found = [match for match in numeric if match]
    crowded = [m.string for m in found if re.search(r"\d", m.string.replace(m[0], ""))]
    if len(crowded) > len(texts) / 2:
        raise ValueError(
            f"the timestamps share their cells with other numbers, as in {crowded[0]!r}; see "
            "--delimiter any, and --time-format"
        )
    if found:
        readings = {
            o: np.array([_day(match, o) for match in found]) for o in ([order] if order else ORDERS)
        }
        days[[bool(match) for match in numeric]] = readings[_settle(readings, found)]
    return days


def _day(match: re.Match[str], order: str) -> float:
    texts = match.group(1, 3, 4)
    parts = dict(zip("ymd" if len(texts[0]) == 4 else order, map(int, texts), strict=True))
    year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 70 else 1900)
    try:
        return (date(year, parts["m"], parts["d"]) - date(1970, 1, 1)).days
    except ValueError:
        return np.nan


def _settle(readings: dict[str, Floats], dates: list[re.Match[str]]) -> str:
    """The one order of day, month and year that the dates allow."""
    failures = {order: np.isnan(days).sum() for order, days in readings.items()}
    orders = [order for order in readings if failures[order] == min(failures.values())]
    if "ymd" in orders and len(orders) > 1 and failures["ymd"] < len(dates):
        # A two-digit year taken for the day makes the log leap a year each day.
        spans = {order: np.nanmax(readings[order]) - np.nanmin(readings[order]) for order in orders}
        orders = ["ymd"] if spans.pop("ymd") < min(spans.values()) else list(spans)
    first = readings[orders[0]]
    alike = all(
        np.array_equal(first - first[0], readings[o] - readings[o][0], True) for o in orders
    )
    if alike or dates[0][2] == ".":  # where dates have dots, the day comes first
        return orders[0]
    example = next(match[0] for match in dates if int(match[1]) != int(match[3]))
    raise ValueError(
        f"the date {example} could have the day or the month first; settle it with "
        "--date-order dmy or --date-order mdy"
    )
