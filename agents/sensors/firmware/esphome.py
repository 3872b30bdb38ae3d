"""Write a tuned deadband as ESPHome filters."""

from ...support.files import PathLike, write_text
from ..rules.tuned.platforms import ESPHOME_SECONDS
from ..rules.tuned.rule import SendingRule
from .templating import identifier, render

SHORTEST_SLOT = 0.002  # seconds, that ESPHome can count


def export_esphome(rule: SendingRule, path: PathLike) -> None:
    """Write the deadband that was tuned beside a rule, as a small ESPHome configuration.

    Args:
        rule: Any candidate from `tune`.
        path: The YAML file to write.

    Raises:
        ValueError: If it is no tuned rule, or its slots' length is unknown or does not suit.
        OSError: If the file cannot be written.

    Examples:
        >>> import numpy as np
        >>> from token_agents import export_esphome, tune
        >>> readings = np.random.default_rng(0).normal(size=1000).cumsum()
        >>> export_esphome(tune(readings, rate="6/hour", slot="1min").rule, "filters.yaml")
    """
    rule = getattr(rule, "policy", rule)
    if not isinstance(rule, SendingRule) or rule.esphome is None:
        raise ValueError(f"only a rule from tune has ESPHome filters, got a {type(rule).__name__}")
    if rule.slot_seconds is None:
        raise ValueError("ESPHome filters need the length of a slot; tune again with --slot")
    slot = rule.slot_seconds
    filters = rule.esphome.as_filters(slot)
    if slot < SHORTEST_SLOT or filters["heartbeat"] >= ESPHOME_SECONDS:
        raise ValueError(
            f"ESPHome counts from 2 ms to 24 days, but the slot is {slot:g} s and the heartbeat "
            f"{filters['heartbeat']:g} s; see --slot and --max-silence"
        )
    text = render(
        "esphome.yaml.j2",
        name=identifier(rule.name) or "reading",
        slot_ms=round(1000 * slot),
        throttle_ms=round(1000 * filters["throttle"]),
        heartbeat_ms=round(1000 * filters["heartbeat"]),
        delta=filters["delta"],
    )
    write_text(path, text)
