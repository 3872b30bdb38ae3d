"""A LoRaWAN budget, as updates per slot."""

import math
import re
from typing import Any

from token_envs import checks

from ..logs.units import NUMBER, duration

OVERHEAD, PREAMBLE = 13, 12.25  # bytes that LoRaWAN adds, and symbols
DOWNLINKS = "Each acknowledgement is a downlink, and networks allow few of those; see --no-ack."


def time_on_air(payload: int, spreading_factor: int, bandwidth: int = 125) -> float:
    """An uplink's seconds, by Semtech's formula, with a header, a CRC and a coding rate of 4/5."""
    symbol = 2**spreading_factor / (1000 * bandwidth)
    bits = 8 * (payload + OVERHEAD) - 4 * spreading_factor + 44
    per_block = 4 * (spreading_factor - 2 * (symbol > 0.016))
    return float((PREAMBLE + 8 + 5 * math.ceil(bits / per_block)) * symbol)


def budget(
    airtime: Any,
    duty_cycle: Any,
    spreading_factor: Any,
    payload: Any,
    bandwidth: int,
    slot: float | None,
) -> tuple[float, str]:
    """The rate, and a note on how it came about."""
    if spreading_factor is None or payload is None:
        raise ValueError("a LoRaWAN budget needs --spreading-factor and --payload")
    if bandwidth not in (125, 250, 500):
        raise ValueError(f"bandwidth must be 125, 250 or 500 kHz, got {bandwidth!r}")
    factor = checks.integer("spreading_factor", spreading_factor, 7, 12)
    each = time_on_air(checks.integer("payload", payload, 0, 242), factor, bandwidth)
    share = _duty(duty_cycle) if airtime is None else _airtime(airtime)
    if slot is None:
        raise ValueError("a LoRaWAN budget needs the length of a slot; give --slot, such as 5min")
    note = (
        f"An update of {payload} bytes at SF{factor} takes {1000 * each:.6g} ms, so the airtime "
        f"allows {share * 86_400 / each:,.1f} a day"
    )
    if (rate := share * slot / each) >= 1:
        return 1.0, f"{note}, which is more than there are slots."
    return rate, f"{note}. Any one hour or day may have --b-max updates more than its share."


def _airtime(text: Any) -> float:
    used, _, period = re.sub(r"\bper\b", "/", str(text)).partition("/")
    seconds, length = duration(used), duration(period or "day")
    if seconds is None or length is None or seconds > length:
        raise ValueError(f"airtime must be a time per period, such as 30s/day, got {text!r}")
    return seconds / length


def _duty(text: Any) -> float:
    match = re.fullmatch(rf"({NUMBER})\s*(%?)", str(text).strip())
    # A bare 1 is far likelier to be meant as 1% than as no limit.
    if not match or not 0 < (share := float(match[1]) / (100 if match[2] else 1)) < 1:
        raise ValueError(f"duty_cycle must be a share below 1, such as 1% or 0.01, got {text!r}")
    return share
