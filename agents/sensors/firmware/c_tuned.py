"""The C header of a tuned rule. It mirrors `rules/tuned/sender.py`, operation for operation."""

import re
import textwrap

import numpy as np

from ..logs.units import spoken
from ..rules.tuned.forecast import LARGEST, Forecast
from ..rules.tuned.rule import SendingRule
from .c_text import comment, template


def tuned_header(rule: SendingRule, prefix: str) -> str:
    """A line of the template that starts with `@feature` is kept only if the rule has it."""
    bucket, seconds = rule.bucket, rule.slot_seconds
    features = {
        "ack": rule.ack,
        "blind": not rule.ack,
        "forecast": rule.forecast is not None,
        "raw": rule.forecast is None,
        "random": bucket.chance < 1,
        "steady": bucket.chance == 1,
        "doubt": not rule.ack and rule.kind != "periodic",
        "gain": rule.kind != "periodic",
        "periodic": rule.kind == "periodic",
    }
    about = [
        f"Rule: {rule.kind}, for {rule.name}",
        f"Slot: {spoken(seconds) if seconds else 'one row of the log'}",
        f"Budget: {bucket.rate:.6g} updates per slot, in bursts of up to {rule.b_max}",
    ]
    numbers = (rule.forecast or Forecast())._asdict()
    numbers |= {"now": rule.now, "retry": rule.retry, "loss": 1 - rule.p_s, "largest": LARGEST}
    counts = {"unit": bucket.unit, "gain": bucket.gain, "capacity": bucket.capacity}
    counts |= {"full": rule.full, "stride": rule.stride, "odds": rule.odds}
    counts |= {"shortest": rule.shortest, "longest": rule.longest, "last": len(rule.thresholds) - 1}
    text = template("tuned.h.in").substitute(
        {name: _single(value) for name, value in numbers.items()},
        **{name: f"{int(count)}u" for name, count in counts.items()},
        p=prefix,
        P=prefix.upper(),
        about="\n".join(map(comment, about)),
        thresholds=textwrap.fill(
            ", ".join(map(_single, rule.thresholds)),
            88,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        ),
    )

    def kept(match: re.Match[str]) -> str:
        return match[2] if features[match[1]] else ""

    text = re.sub(r"^@(\w+)\{\n(.*?)^@\}\n", kept, text, flags=re.M | re.S)
    return re.sub(r"^@(\w+) (.*\n)", kept, text, flags=re.M)


def _single(value: float) -> str:
    return f"{np.float32(value)!s}f"
