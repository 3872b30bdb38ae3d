"""A tuned deadband in the terms of Zigbee, LwM2M and ESPHome, replayed as each would run it."""

import math
from dataclasses import dataclass, replace

from token_envs.arrays import Floats

from .deadbands import Schedule, esphome_filtered, reported, rounded_up
from .rule import NEVER, Reporting, SendingRule
from .trials import Errors, Trial

ZIGBEE_SECONDS = 0xFFFE  # its longest interval
HUNDREDTH = 0.01  # the unit of Zigbee's temperature and humidity
INT16_MAX = 2**15 - 1


@dataclass(frozen=True, eq=False)
class Platform:
    """The deadband on a device that takes no C.

    Attributes:
        settings: In the platform's own names. Times are in seconds, or in slots of unknown length.
            The change is in the readings' unit.
        replay: Its results on the held-out part.
        can_overspend: Whether any readings could take it past the budget.
        overspent: Whether the held-out ones did, in some window.
        entries: What to type in. They are the settings, but Zigbee's change is a whole number.
        unit: What 1 in that entry is, in the readings' unit.
    """

    settings: dict[str, float]
    replay: Errors
    can_overspend: bool
    overspent: bool
    entries: dict[str, float]
    unit: float = 1.0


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

    def all(self, band: Reporting, zigbee_unit: float) -> dict[str, Platform]:
        """By name, those that can wait long enough."""
        found = {
            "zigbee": self._zigbee(band, zigbee_unit),
            "lwm2m": self._with_timers(band, ("pmin", "pmax", "st"), NEVER),
            "esphome": self._esphome(),
        }
        return {name: platform for name, platform in found.items() if platform is not None}

    @property
    def _slot(self) -> float:
        return self.rule.slot_seconds or 1

    def _zigbee(self, band: Reporting, unit: float) -> Platform | None:
        change = rounded_up(band.change, unit)
        band = replace(band, change=change, threshold=band.threshold + (change - band.change))
        names = "min_interval", "max_interval", "reportable_change"
        platform = self._with_timers(band, names, ZIGBEE_SECONDS)
        if platform is None:
            return None
        entries = platform.settings | {"reportable_change": round(change / unit)}
        return replace(platform, entries=entries, unit=unit)

    def _with_timers(
        self, band: Reporting, names: tuple[str, str, str], most_seconds: int
    ) -> Platform | None:
        """Zigbee and LwM2M count whole seconds, up to `most_seconds`."""
        min_interval = math.ceil(band.shortest * self._slot - 1e-9)
        if min_interval > most_seconds:
            return None
        max_interval = math.floor(band.longest * self._slot + 1e-9)
        max_interval = min(max(max_interval, min_interval), most_seconds)
        settings = dict(zip(names, (min_interval, max_interval, band.change), strict=True))

        shortest = math.ceil(min_interval / self._slot - 1e-9)
        longest = max(math.floor(max_interval / self._slot + 1e-9), shortest)
        band = replace(band, shortest=shortest, longest=min(longest, NEVER))
        return self._replayed(reported, band, settings)

    def _esphome(self) -> Platform | None:
        band = self.rule.esphome
        if band is None:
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


def likely_zigbee_unit(readings: Floats, change: float) -> float:
    """Hundredths, if the readings and the change fit a 16-bit attribute in that unit. Else 1."""
    if max(abs(readings).max(), change) <= INT16_MAX * HUNDREDTH:
        return HUNDREDTH
    return 1.0
