"""Turn the limits that a user states into a rule's rate, bucket and longest silence."""

from datetime import timedelta
from typing import NamedTuple, cast

from token_envs import checks

from ...logs.units import duration, share_of_slots
from . import lorawan
from .rule import NEVER, SendingRule

Silence = str | int | timedelta | None


class SendingBudget(NamedTuple):
    """A token bucket.

    Attributes:
        even_rate: Under a hard limit, the rate that a sender with no bursts may have. Else None.
    """

    rate: float
    b_max: int
    even_rate: float | None = None
    notes: tuple[str, ...] = ()


class Radio(NamedTuple):
    """The LoRaWAN options of `tune`."""

    airtime: str | None
    duty_cycle: str | float | None
    spreading_factor: int | None
    payload: int | None
    bandwidth: int
    region: str | None
    dwell_time: bool


def check_one_budget(**budgets: object) -> None:
    given = [name for name, value in budgets.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            "give one budget: --rate, --max-error, --airtime or --duty-cycle; got "
            + (" and ".join(given) or "none")
        )


def budget_of(
    rate: float | str | None, radio: Radio, b_max: int, refill: str, ack: bool, slot: float | None
) -> SendingBudget:
    """With neither a rate nor a radio's limit, it allows an update in every slot."""
    if radio.airtime is None and radio.duty_cycle is None:
        if (radio.spreading_factor, radio.payload, radio.region) != (None, None, None):
            raise ValueError(
                "--region, --spreading-factor and --payload go with --airtime or --duty-cycle"
            )
        return SendingBudget(share_of_slots(1 if rate is None else rate, slot), b_max)

    if refill != "steady":
        raise ValueError(f"only steady refill keeps a limit on airtime, got refill {refill!r}")
    limit = lorawan.limit_of(radio.airtime, radio.duty_cycle)
    found = lorawan.budget(
        limit, radio.spreading_factor, radio.payload, radio.bandwidth, slot, b_max
    )
    uplink = cast(int, radio.payload), cast(int, radio.spreading_factor), radio.bandwidth
    legality = lorawan.region_note(radio.region, radio.dwell_time, *uplink)
    notes = [found.note, *filter(None, [legality])]
    if ack:
        notes.append(lorawan.DOWNLINKS)
    return SendingBudget(found.rate, found.b_max, found.even_rate, tuple(notes))


def silence_in_slots(silence: Silence, slot: float | None) -> int:
    if silence is None:
        return NEVER
    text = str(silence).strip()
    if isinstance(silence, int) or text.isdecimal():
        slots = silence if isinstance(silence, int) else int(text)
        return checks.integer("max_silence, in slots,", slots, 1, NEVER)

    has_unit = isinstance(silence, timedelta) or text[-1:].isalpha()
    seconds = duration(silence) if has_unit else None
    if seconds is None:
        raise ValueError(
            f"max_silence must be a duration such as 2h, or a count of slots, got {silence!r}"
        )
    if slot is None:
        raise ValueError(f"max_silence {silence!r} needs the length of a slot; give --slot")
    slots = int(min(seconds / slot + 1e-9, NEVER))
    return checks.integer(f"max_silence {silence!r}, in slots,", slots, 1)


def check_silence(rule: SendingRule, asked: Silence) -> None:
    """Refuse a longest silence that the rule's bucket cannot keep."""
    if asked is not None and rule.refill != "steady":
        raise ValueError("random refill cannot promise a longest silence; use --refill steady")
    if rule.longest < rule.period:
        raise ValueError(
            f"max_silence {asked!r} is {rule.longest:,} slots, but the budget allows an update "
            f"only every {rule.period:,}"
        )
