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
# The most bytes at the slower rates, by bandwidth and spreading factor, in the plans that allow
# most (LoRaWAN Regional Parameters 1.0.3).
SHORT_PAYLOADS = {
    125: {9: 115, 10: 51, 11: 51, 12: 51},
    250: {9: 115, 10: 51, 11: 51, 12: 51},
    500: {11: 129, 12: 53},
}
BURST_SHARE = 1 / 3  # of a window's updates, at most, so that the rate keeps the rest
DOWNLINKS = "Each acknowledgement is a downlink, and networks allow few of those; see --no-ack."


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


def _checked_time_on_air(payload: int, spreading_factor: int, bandwidth: int) -> float:
    if bandwidth not in SHORT_PAYLOADS:
        raise ValueError(f"bandwidth must be 125, 250 or 500 kHz, got {bandwidth!r}")
    factor = checks.integer("spreading_factor", spreading_factor, 7, 12)
    most = SHORT_PAYLOADS[bandwidth].get(factor, MAX_PAYLOAD)
    payload = checks.integer(f"payload, at SF{factor} and {bandwidth} kHz,", payload, 0, most)
    return time_on_air(payload, factor, bandwidth)
