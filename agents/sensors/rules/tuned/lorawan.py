"""A LoRaWAN limit on airtime, as a token bucket that keeps it in every window.

If a window allows N updates and spans m slots, a bucket of b tokens at the rate α lets through at
most b + α (m − 1) of them. So the rate α = (N + 1 − b) / m keeps the limit, bursts included.
"""

import math
import re
from typing import NamedTuple

from token_envs import checks

from ...logs.units import NUMBER, duration, spoken

OVERHEAD = 13  # bytes that LoRaWAN adds
PREAMBLE = 12.25  # symbols
HOUR = 3600.0  # over which a duty cycle is measured
MAX_PAYLOAD = 242
# With no region, the most bytes at the slower rates, by bandwidth and spreading factor. At 125 kHz
# some region allows each. Wider bands have few uplink rates, and are refused only with a region.
SHORT_PAYLOADS = {
    125: {9: 184, 10: 115, 11: 51, 12: 51},
    250: {9: 115, 10: 51, 11: 51, 12: 51},
    500: {11: 129, 12: 53},
}
DWELL_TIME = 0.4  # seconds
BURST_SHARE = 1 / 3  # of a window's updates, at most, so that the rate keeps the rest
DOWNLINKS = "Each acknowledgement is a downlink, and networks allow few of those; see --no-ack."


class Region(NamedTuple):
    """A plan of the LoRaWAN Regional Parameters, RP002.

    Attributes:
        payloads: The most bytes of an uplink, by its bandwidth and its spreading factor.
        dwell: Whether the dwell time holds: "never", "always", or "at first" if a network may
            switch it off.
    """

    payloads: dict[tuple[int, int], int]
    dwell: str = "never"


_NARROW = {(125, 7): 242, (125, 8): 242, (125, 9): 115, (125, 10): 51, (125, 11): 51, (125, 12): 51}
_EUROPEAN = _NARROW | {(250, 7): 242}
_AMERICAN = {(125, 7): 242, (125, 8): 125, (125, 9): 53, (125, 10): 11, (500, 8): 242}
_CHINESE = {
    (125, 7): 242,
    (125, 8): 242,
    (125, 9): 184,
    (125, 10): 86,
    (125, 11): 23,
    (500, 7): 242,
}
REGIONS = {
    "EU868": Region(_EUROPEAN),
    "EU433": Region(_EUROPEAN),
    "RU864": Region(_EUROPEAN),
    "IN865": Region(_NARROW),
    "KR920": Region(_NARROW),
    "CN470": Region(_CHINESE),
    "US915": Region(_AMERICAN, "always"),
    "AU915": Region(_NARROW | {(500, 8): 242}, "at first"),
    "AS923": Region(_EUROPEAN | {(125, 10): 115}, "at first"),
}


class Limit(NamedTuple):
    """At most `airtime` seconds on air in any `window` of seconds."""

    airtime: float
    window: float


class RadioBudget(NamedTuple):
    """A bucket that keeps a limit.

    Attributes:
        even_rate: The rate that periodic sending can have, since it needs no room for bursts.
        note: How the bucket came about, for the report.
    """

    rate: float
    b_max: int
    even_rate: float
    note: str


def time_on_air(payload: int, spreading_factor: int, bandwidth: int = 125) -> float:
    """An uplink's seconds, by Semtech's formula, with a header, a CRC and a coding rate of 4/5."""
    symbol = 2**spreading_factor / (1000 * bandwidth)
    bits = 8 * (payload + OVERHEAD) - 4 * spreading_factor + 44
    per_block = 4 * (spreading_factor - 2 * (symbol > 0.016))
    return float((PREAMBLE + 8 + 5 * math.ceil(bits / per_block)) * symbol)


def budget(
    limit: Limit,
    spreading_factor: int | None,
    payload: int | None,
    bandwidth: int,
    slot: float | None,
    b_max: int,
) -> RadioBudget:
    """The bucket of up to `b_max` tokens with the highest rate that keeps `limit`."""
    if spreading_factor is None or payload is None:
        raise ValueError("a LoRaWAN budget needs --spreading-factor and --payload")
    each = _checked_time_on_air(payload, spreading_factor, bandwidth)
    if slot is None:
        raise ValueError("a LoRaWAN budget needs the length of a slot; give --slot, such as 5min")

    update = f"An update of {payload} bytes at SF{spreading_factor} takes {1000 * each:.6g} ms"
    n_updates = math.floor(limit.airtime / each)
    n_slots = math.ceil(limit.window / slot)
    if not n_updates:
        raise ValueError(
            f"{update.replace('An', 'an')}, which is more than the {limit.airtime:g} s allowed in "
            f"{spoken(limit.window)}; lower --spreading-factor or --payload"
        )
    note = f"{update}, so any {spoken(limit.window)} may hold {n_updates:,}"
    if n_updates >= n_slots:
        return RadioBudget(1.0, b_max, 1.0, f"{note}, which is as many as there are slots.")

    b_max = min(checks.integer("b_max", b_max, 1), math.ceil(BURST_SHARE * n_updates))
    rate = (n_updates + 1 - b_max) / n_slots
    note += f". That includes bursts of up to {b_max}; periodic sending uses them all evenly."
    return RadioBudget(rate, b_max, n_updates / n_slots, note)


def limit_of(airtime: str | None, duty_cycle: str | float | None) -> Limit:
    """The limit that one of the two options states."""
    if airtime is not None:
        used, _, period = re.sub(r"\bper\b", "/", str(airtime)).partition("/")
        seconds = duration(used)
        window = duration(period or "day")
        if seconds is None or window is None or seconds > window:
            raise ValueError(f"airtime must be a time per period, such as 30s/day, got {airtime!r}")
        return Limit(seconds, window)

    match = re.fullmatch(rf"({NUMBER})\s*(%?)", str(duty_cycle).strip())
    share = 0.0
    if match:
        share = float(match[1]) / (100 if match[2] else 1)
    if not 0 < share < 1:  # a bare 1 is far likelier to be meant as 1% than as no limit
        raise ValueError(
            f"duty_cycle must be a share below 1, such as 1% or 0.01, got {duty_cycle!r}"
        )
    return Limit(share * HOUR, HOUR)


def region_note(
    region: str | None, dwell_time: bool, payload: int, spreading_factor: int, bandwidth: int
) -> str | None:
    """Refuse an uplink that a region forbids. With no region, say which would forbid it."""
    uplink = payload, spreading_factor, bandwidth
    if region is not None:
        name = checks.choice("region", str(region).upper(), REGIONS)
        fault = _why_illegal(REGIONS[name], dwell_time, *uplink)
        if fault:
            raise ValueError(f"at SF{spreading_factor} and {bandwidth} kHz, {name} {fault}")
        return None
    forbidding = [
        name if _why_illegal(plan, False, *uplink) else f"{name} (while its dwell time is on)"
        for name, plan in REGIONS.items()
        if _why_illegal(plan, dwell_time, *uplink)
    ]
    if not forbidding:
        return None
    return f"That uplink is illegal in {', '.join(forbidding)}; --region checks it for yours."


def _why_illegal(
    region: Region, dwell_time: bool, payload: int, spreading_factor: int, bandwidth: int
) -> str | None:
    most = region.payloads.get((bandwidth, spreading_factor))
    if most is None:
        return "has no uplinks; lower --spreading-factor, or see --bandwidth"
    seconds = time_on_air(payload, spreading_factor, bandwidth)
    has_dwell = region.dwell == "always" or (region.dwell == "at first" and dwell_time)
    if has_dwell and seconds > DWELL_TIME:
        fitting = [
            n for n in range(most + 1) if time_on_air(n, spreading_factor, bandwidth) <= DWELL_TIME
        ]
        room = f"a payload of at most {fitting[-1]} bytes" if fitting else "no payload"
        advice = "; if your network lifts it, give --no-dwell-time" * (region.dwell == "at first")
        return (
            f"has a dwell time of 400 ms, which leaves {room}, and {payload} bytes take "
            f"{1000 * seconds:.0f} ms{advice}"
        )
    return f"allows a payload of at most {most} bytes, got {payload}" if payload > most else None


def _checked_time_on_air(payload: int, spreading_factor: int, bandwidth: int) -> float:
    if bandwidth not in SHORT_PAYLOADS:
        raise ValueError(f"bandwidth must be 125, 250 or 500 kHz, got {bandwidth!r}")
    factor = checks.integer("spreading_factor", spreading_factor, 7, 12)
    most = SHORT_PAYLOADS[bandwidth].get(factor, MAX_PAYLOAD)
    payload = checks.integer(f"payload, at SF{factor} and {bandwidth} kHz,", payload, 0, most)
    return time_on_air(payload, factor, bandwidth)
