"""A tuned deadband in the terms of Zigbee, LwM2M and ESPHome, replayed as each would run it."""

import math
from dataclasses import dataclass, replace

from .deadbands import Schedule, esphome_filtered, reported, rounded_up
from .rule import NEVER, Reporting, SendingRule
from .trials import Errors, Trial
from .zigbee import TYPES, Attribute

ZIGBEE_SECONDS = 0xFFFE  # its longest interval
ESPHOME_SECONDS = 2**31 / 1000
MOST_SECONDS = {"zigbee": ZIGBEE_SECONDS, "lwm2m": NEVER - 1, "esphome": ESPHOME_SECONDS}


@dataclass(frozen=True, eq=False)
class Platform:
    """The deadband on a device that takes no C.

    Attributes:
        settings: In the platform's own names. Times are in seconds, or in slots of unknown length.
            The change is in the readings' unit.
        replay: Its results on the held-out part.
        can_overspend: Whether any readings could take it past the budget.
        overspent: Whether the held-out ones did, in some window.
        entries: What to type in. They are the settings, but Zigbee's change is in its attribute's
            unit, and is a whole number unless that is a float.
        unit: What 1 in that entry is, in the readings' unit.
        attribute: The Zigbee attribute that those are for, in words.
    """

    settings: dict[str, float]
    replay: Errors
    can_overspend: bool
    overspent: bool
    entries: dict[str, float]
    unit: float = 1.0
    attribute: str | None = None


@dataclass(frozen=True, eq=False)
class Platforms:
    """Replays deadbands on the held-out part, against a budget.

    Attributes:
        rule: It has the bucket's size, the slot's length and ESPHome's deadband.
        rate: The updates that a platform may send per slot.
    """

    trial: Trial
    rule: SendingRule
    rate: float

    def all(self, band: Reporting, attribute: Attribute) -> dict[str, Platform]:
        """By name, those whose fields can hold the settings."""
        found = {
            "zigbee": self._zigbee(band, attribute),
            "lwm2m": self._with_timers(band, ("pmin", "pmax", "st"), NEVER, least_between=1),
            "esphome": self._esphome(),
        }
        return {name: platform for name, platform in found.items() if platform is not None}

    @property
    def _slot(self) -> float:
        return self.rule.slot_seconds or 1

    def _zigbee(self, band: Reporting, attribute: Attribute) -> Platform | None:
        unit = attribute.unit
        entry = float(f"{band.change / unit:.12g}")
        if attribute.type != "float":
            change = rounded_up(band.change, unit)
            band = replace(band, change=change, threshold=band.threshold + (change - band.change))
            entry = round(change / unit)
        names = "min_interval", "max_interval", "reportable_change"
        platform = self._with_timers(band, names, ZIGBEE_SECONDS)
        if platform is None or entry > TYPES[attribute.type]:
            return None
        entries = platform.settings | {"reportable_change": entry}
        return replace(platform, entries=entries, unit=unit, attribute=str(attribute))

    def _with_timers(
        self,
        band: Reporting,
        names: tuple[str, str, str],
        most_seconds: int,
        least_between: int = 0,
    ) -> Platform | None:
        """Zigbee and LwM2M count whole seconds, up to `most_seconds`.

        An LwM2M server may refuse two equal timers, so there they are `least_between` apart.
        """
        min_interval = math.ceil(band.shortest * self._slot - 1e-9)
        if min_interval + least_between > most_seconds:
            return None
        max_interval = math.floor(band.longest * self._slot + 1e-9)
        max_interval = min(max(max_interval, min_interval + least_between), most_seconds)
        settings = dict(zip(names, (min_interval, max_interval, band.change), strict=True))

        shortest = math.ceil(min_interval / self._slot - 1e-9)
        longest = max(math.floor(max_interval / self._slot + 1e-9), shortest)
        band = replace(band, shortest=shortest, longest=min(longest, NEVER))
        return self._replayed(reported, band, settings)

    def _esphome(self) -> Platform | None:
        band = self.rule.esphome
        if band is None or band.as_filters(self._slot)["heartbeat"] >= ESPHOME_SECONDS:
            return None
        return self._replayed(esphome_filtered, band, band.as_filters(self._slot))

    def _replayed(
        self, schedule: Schedule, band: Reporting, settings: dict[str, float]
    ) -> Platform:
        sent = schedule(self.trial.readings, band.threshold, band.shortest, band.longest)
        replay = self.trial.summary(self.trial.follow(sent), self.rate)
        return Platform(
            settings=settings,
            replay=replay,
            can_overspend=band.shortest * self.rate < 1 - 1e-9,
            overspent=replay.burst > self.rule.b_max + 1e-9,
            entries=settings,
        )
