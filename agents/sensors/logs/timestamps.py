"""Read a column of timestamps as people write them, into seconds since 1970."""

import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from token_envs.arrays import Floats

from ...support.errors import ignoring_warnings
from .log import Texts

DAY = 86_400
ORDERS = ("dmy", "mdy", "ymd")
# A number from 1979 to 2128, in seconds since 1970, may be a time.
EARLIEST_EPOCH = 3e8
LATEST_EPOCH = 5e9
SPREADSHEET_DAY_OF_1970 = 25_569
NO_CLOCK = "99:99"  # it is read as NaN
# Hours ahead of UTC.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
ZONES |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11}
ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
TIME_SIGNS = re.compile(
    rf"(?<![-+\d])\d\d?:\d[\d:]|^\d\d?:\d(?: ?[ap]m?)?$|^\[?\d{{1,4}}([-/.]) ?\d{{1,2}}\1 ?\d|"
    rf"\d\W*{MONTH}\W+\d|\b{MONTH}\W+\d+\D+\d|^(19|20)\d{{6}}[-T_ ]\d{{4}}|^\d{{8}}T\d",
    re.I,
)
ADDRESS = re.compile(r"([\da-f]{2}:){5}[\da-f]{2}|\d+(\.\d+){3}(:\d+)?$", re.I)  # MAC or IP
# A clock without colons, after a date or alone: 02.00.00, 02-00, 02h00 or 020000.
ODD_CLOCK = re.compile(
    r"^(?:(\d{8}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4})[-T_ ]+)?"
    r"(\d\d?)([-.h_]?)(\d\d)(?:(?:\3|m)(\d\d))?s?(?!\d)"
)
# The clock, with its half of the day and its zone. A name after an offset adds nothing to it.
CLOCK = re.compile(
    r"(?<!\d)(\d{1,2}:\d\d?(?::\d\d?(?:[.,]\d+)?)?(?:\s*[ap]\.?m\b\.?|\s?[ap]\b)?)"
    r"\s*((?:[a-z][a-z_/]*)?\s*(?:[-+]\d{1,2}(?::?\d\d)?)?)"
    r"(?:\s*(?:\[[a-z][^\]]*\]|\([a-z][^)]*\)|[a-z]+/[\w/+-]+|[a-z]{1,3}[tz]\b(?<!oct|sat)))?",
    re.I,
)


def looks_like_time(text: str) -> bool:
    """Whether a cell holds a date or a clock."""
    return len(text) < 96 and bool(TIME_SIGNS.search(text)) and not ADDRESS.match(text)


def has_zone(text: str) -> bool:
    """Whether a timestamp names a known zone or gives an offset."""
    match = CLOCK.search(text)
    if match:
        zone = match[2].strip().lower()
    else:
        zone = re.sub(r"^\d{8}T[\d.]+", "", text).lower()
    return zone in ZONES or bool(re.fullmatch(r"[a-z ]*[-+][\d:]+", zone))


def read_times(texts: Texts, order: str | None) -> Floats:
    """Seconds since 1970, or NaN where there is no timestamp. One with no zone is taken as UTC."""
    middle = len(texts) // 2
    if _has_clocks_without_colons(texts):
        texts = with_colons(texts)
    if order is None and re.match(r"\s*\d{4}-?\d\d-?\d\d", texts[middle]):
        seconds = since_1970(pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce"))
        if not np.isnan(seconds).any():
            return seconds

    dates = []
    clocks = []
    zones = []
    for text in texts:
        day, clock, zone = _split_timestamp(text)
        dates.append(day)
        clocks.append(clock)
        zones.append(zone)
    seconds = _read_distinct(clocks, _clock_seconds) - _read_distinct(zones, _zone_offsets)

    has_date = np.array([bool(day.strip(" []")) for day in dates])
    if has_date.mean() < 0.5:  # a clock alone, which wraps at midnight
        seconds[has_date] = np.nan
        return _past_midnights(seconds)
    return seconds + DAY * _read_distinct(dates, partial(_days_since_1970, order=order))


def clock_times(texts: Texts) -> Floats:
    """The seconds since midnight."""

    def read(distinct: list[str]) -> list[float]:
        matches = map(CLOCK.search, distinct)
        return _clock_seconds([match[1] if match else NO_CLOCK for match in matches])

    return _read_distinct(with_colons(texts), read)


def formatted_times(texts: Texts, pattern: str) -> Floats:
    """Seconds since 1970, by a `strptime` pattern."""
    stripped = [text.strip() for text in texts]
    try:
        seconds = since_1970(pd.to_datetime(stripped, format=pattern, utc=True, errors="coerce"))
    except (ValueError, re.error) as error:
        raise ValueError(f"--time-format {pattern!r} is no strptime pattern: {error}") from None
    is_clock_alone = re.search("%[HI]", pattern) and not re.search("%[djcx]", pattern)
    if is_clock_alone:
        return _past_midnights(seconds % DAY)
    return seconds


def midnights(year: Floats, month: Floats | int, day: Floats | int) -> Floats:
    """The start of each day, or NaN where there is no such date."""
    parts = pd.DataFrame({"year": year, "month": month, "day": day}).clip(0, 9999).fillna(0)
    return since_1970(pd.DatetimeIndex(pd.to_datetime(parts, utc=True, errors="coerce")))


def calendar_numbers(numbers: Floats, spreadsheet: bool) -> Floats | None:
    """Read 20240131235959 and its shorter forms, and spreadsheet dates; None for the rest."""
    typical = np.nanmedian(numbers)
    for pattern in ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S"):
        digits_after_year = len(pattern) - 2
        if 1970 <= typical / 10**digits_after_year < 2100:
            texts = np.nan_to_num(numbers).clip(0, 1e15).astype(np.int64).astype(str)
            seconds = since_1970(pd.to_datetime(texts, format=pattern, utc=True, errors="coerce"))
            if np.isfinite(seconds).mean() > 0.9:
                return seconds
    # The days from 1982 to 2091, in steps of less than a day.
    are_days = 30_000 < typical < 70_000 and 0 < np.nanmedian(np.abs(np.diff(numbers))) < 0.75
    if spreadsheet and are_days:
        return spreadsheet_days(numbers)
    return None


def spreadsheet_days(numbers: Floats) -> Floats:
    """A spreadsheet's count of days, as whole seconds since 1970."""
    return np.round((numbers - SPREADSHEET_DAY_OF_1970) * DAY)


def epoch_numbers(numbers: Floats) -> Floats | None:
    """Read the time since 1970 in any unit; None for other numbers."""
    typical = np.nanmedian(numbers)
    for per_second in (1, 1e3, 1e6, 1e9):
        if EARLIEST_EPOCH < typical / per_second < LATEST_EPOCH:
            return numbers / per_second
    return None


def since_1970(stamps: pd.DatetimeIndex) -> Floats:
    """The seconds of some times that have a zone."""
    return np.array((stamps - pd.Timestamp(0, unit="s", tz="UTC")).total_seconds(), np.float64)


def with_colons(texts: Texts) -> Texts:
    """Clocks such as 02.00.00, 02h00 or 020000, written in the usual way."""

    def rewritten(match: re.Match[str]) -> str:
        day, hours, _, minutes, seconds = match.groups()
        return f"{day or ''} {hours:0>2}:{minutes}:{seconds or '00'}".strip()

    mended = [text if ":" in text else ODD_CLOCK.sub(rewritten, text.strip()) for text in texts]
    return np.array(mended, object)


def _has_clocks_without_colons(texts: Texts) -> bool:
    """Whether clocks such as 02.00.00 follow a date, or have a middle that no date could."""
    example = texts[len(texts) // 2].strip()
    odd_clock = None if ":" in example else ODD_CLOCK.match(example)
    if not odd_clock:
        return False
    if odd_clock[1]:
        return True
    matches = [re.fullmatch(r"\d\d?[-.](\d\d)[-.]\d\d", text.strip()) for text in texts[:5000]]
    return any(match and (match[1] == "00" or match[1] > "31") for match in matches)


def _split_timestamp(text: str) -> tuple[str, str, str]:
    """Its date, its clock and its zone."""
    match = CLOCK.search(text)
    if not match:
        return text, "0:00" if text.strip() else NO_CLOCK, ""
    day = f"{text[: match.start()]} {text[match.end() :]}"
    runs_into_another = len(text) > 20 and CLOCK.search(day)
    return day, NO_CLOCK if runs_into_another else match[1], match[2]


def _read_distinct(texts: Sequence[str] | Texts, read: Callable[[list[str]], ArrayLike]) -> Floats:
    """`read` on all texts, which is given each distinct one only once."""
    codes, distinct = pd.factorize(np.array(texts, object))
    return np.asarray(np.take(read(list(distinct)), codes), np.float64)


def _past_midnights(seconds: Floats) -> Floats:
    """Times of day, with a day added wherever they wrap."""
    is_known = np.isfinite(seconds)
    seconds[is_known] = np.unwrap(seconds[is_known], period=DAY)
    return seconds


def _clock_seconds(clocks: list[str]) -> list[float]:
    """The seconds since midnight of clocks such as 14:05, 2:05:30,5, 2:05p or 2:05 p.m."""
    totals = []
    for clock in clocks:
        digits = clock.lower().rstrip("apm. \u202f\xa0")
        half_of_day = clock[len(digits) :].strip().lower()
        parts = [*digits.replace(",", ".").split(":"), "0"]
        hours, minutes, seconds = map(float, parts[:3])
        if half_of_day and hours <= 12:
            hours = hours % 12 + 12 * half_of_day.startswith("p")
        is_valid = hours <= 24 and minutes < 60
        totals.append(3600 * hours + 60 * minutes + seconds if is_valid else np.nan)
    return totals


def _zone_offsets(zones: list[str]) -> list[float]:
    """Each zone's seconds ahead of UTC. A log's only zone need not be known."""
    has_one_zone = len(set(zones) - {""}) < 2
    offsets = []
    for zone in map(str.lower, zones):
        match = re.search(r"([-+])(\d\d?)(?::?(\d\d))?$", zone)
        if match:
            sign = -1 if match[1] == "-" else 1
            offset = sign * (3600 * int(match[2]) + 60 * int(match[3] or 0))
        elif zone.strip() in ZONES or has_one_zone or not zone:
            offset = 3600 * ZONES.get(zone.strip(), 0)
        else:
            raise ValueError(
                f"the time zone {zone!r} is unknown; write it as an offset like +01:00"
            )
        offsets.append(float(offset))
    return offsets


def _days_since_1970(texts: list[str], order: str | None) -> Floats:
    """The day of each date, whether in words or in numbers."""
    texts = [re.sub(r"(?<=\d)[T_]\s*$|\bat\b", "", text, flags=re.I) for text in texts]
    texts = [text.strip(" ,[]") for text in texts]
    matches = [NUMERIC_DATE.search(text) for text in texts]
    is_numeric = [bool(match) for match in matches]
    worded = [
        text if not numeric and re.search(r"\d", text) else ""
        for text, numeric in zip(texts, is_numeric, strict=True)
    ]
    with ignoring_warnings():
        days = since_1970(pd.to_datetime(worded, format="mixed", utc=True, errors="coerce")) / DAY

    dates = [match for match in matches if match]
    crowded = [each.string for each in dates if re.search(r"\d", each.string.replace(each[0], ""))]
    if len(crowded) > len(texts) / 2:
        raise ValueError(
            f"the timestamps share their cells with other numbers, as in {crowded[0]!r}; see "
            "--delimiter any, and --time-format"
        )
    if dates:
        candidates = [order] if order else list(ORDERS)
        by_order = {}
        for candidate in candidates:
            by_order[candidate] = np.array([_day_of(each, candidate) for each in dates])
        days[is_numeric] = by_order[_only_possible_order(by_order, dates)]
    return days


def _day_of(match: re.Match[str], order: str) -> float:
    """A numeric date in days since 1970, or NaN if there is none in this order."""
    texts = match.group(1, 3, 4)
    if len(texts[0]) == 4:
        order = "ymd"
    parts = dict(zip(order, map(int, texts), strict=True))
    year = parts["y"]
    if year < 70:
        year += 2000
    elif year < 100:
        year += 1900
    try:
        return (date(year, parts["m"], parts["d"]) - date(1970, 1, 1)).days
    except ValueError:
        return np.nan


def _only_possible_order(by_order: dict[str, Floats], dates: list[re.Match[str]]) -> str:
    """The order of day, month and year that the dates allow. It raises if two would differ."""
    failures = {order: np.isnan(days).sum() for order, days in by_order.items()}
    orders = [order for order in by_order if failures[order] == min(failures.values())]
    if "ymd" in orders and len(orders) > 1 and failures["ymd"] < len(dates):
        # A two-digit year taken for the day makes the log leap a year each day.
        spans = {order: np.nanmax(by_order[order]) - np.nanmin(by_order[order]) for order in orders}
        ymd_span = spans.pop("ymd")
        orders = ["ymd"] if ymd_span < min(spans.values()) else list(spans)

    elapsed = [by_order[order] - by_order[order][0] for order in orders]
    all_agree = all(np.array_equal(elapsed[0], days, equal_nan=True) for days in elapsed)
    has_dots = dates[0][2] == "."  # there, the day comes first
    if all_agree or has_dots:
        return orders[0]
    example = next(match[0] for match in dates if int(match[1]) != int(match[3]))
    raise ValueError(
        f"the date {example} could have the day or the month first; settle it with "
        "--date-order dmy or --date-order mdy"
    )
