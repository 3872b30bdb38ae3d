"""The C header of a tuned rule. Its template mirrors `filtering.py` and `deciding.py`."""

from ..logs.units import spoken
from ..rules.tuned.forecast import LARGEST
from ..rules.tuned.program import FIRST_RANDOM
from ..rules.tuned.rule import SendingRule
from .templating import render


def rule_header(rule: SendingRule, prefix: str) -> str:
    slot = spoken(rule.slot_seconds) if rule.slot_seconds else "one row of the log"
    about = [
        f"Rule: {rule.kind}, for {rule.name}",
        f"Slot: {slot}",
        f"Budget: {rule.bucket.rate:.6g} updates per slot, in bursts of up to {rule.b_max}",
    ]
    return render(
        "rule.h.j2",
        p=prefix,
        P=prefix.upper(),
        rule=rule,
        about=about,
        capacity=rule._capacity,
        fingerprint=rule._fingerprint,
        first_random=FIRST_RANDOM,
        largest=LARGEST,
    )
