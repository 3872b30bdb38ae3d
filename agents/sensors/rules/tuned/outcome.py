"""What tuning found."""

import math
from dataclasses import dataclass

import numpy as np

from ....support.files import PathLike
from ...logs.units import spoken
from ..pipeline import RuleResults, Standing
from ..report import ResultsTable, Tested, against_periodic, report
from .candidates import AS_GOOD
from .platforms import MOST_SECONDS, Platform
from .rule import SendingRule
from .trials import METRICS, Errors

PLATFORM_NAMES = {"zigbee": "Zigbee", "lwm2m": "LwM2M", "esphome": "ESPHome"}
TOO_SMALL = {
    "zigbee": "its intervals stop at 18 hours, or its change at its type's limit, too soon",
    "lwm2m": "its timers cannot count that far",
    "esphome": "its timers stop at 24 days, which is too short",
}
HEADINGS = ["mean", "rms", "95th percentile", "worst", "longest silence", "updates"]


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(RuleResults[SendingRule, Errors]):
    """The candidates, the choice between them, and their test. Printing it gives the report.

    Attributes:
        chosen: "periodic", "deadband" or "token".
        rules: Each candidate.
        replay: Each candidate's results on the held-out part, and "chosen" again.
        validation: The errors that made the choice, on the first part.
        values: Each slot's reading, with the outages cut out.
        split: How many of those slots, from the first, were used to tune.
        notes: What was done with gaps, missing values and the like.
        platforms: The deadband on "zigbee", "lwm2m" and "esphome". One is left out if its fields
            cannot hold the settings.
        periodic_updates: How many updates periodic sending would need for the chosen rule's
            error. None if one in every slot would not do.
        metric: "mae" or "rmse".
        max_error: The error that the budget was sought for, if it was.
        token_errors: The token rule's held-out error if it sends "readings", and "forecasts".
        no_forecast: Why these readings allow no forecast, or None if they do.
    """

    platforms: dict[str, Platform]
    periodic_updates: float | None
    metric: str
    max_error: float | None
    token_errors: dict[str, float]
    no_forecast: str | None

    @property
    def rule(self) -> SendingRule:
        """The chosen candidate, to save or export."""
        return self.rules[self.chosen]

    policy = rule  # its name in a `Fit`

    @property
    def rate(self) -> float:
        """The budget, in updates per slot."""
        return self.rule.bucket.rate

    @property
    def verdict(self) -> str:
        """How the chosen rule did against periodic sending, and against any `max_error`."""
        ours = self._tested("chosen")
        periodic = self._tested("periodic")
        sentences = [against_periodic(self.chosen, METRICS[self.metric], ours, periodic, AS_GOOD)]
        if ours.score.beats(periodic.score, AS_GOOD):
            needed = "more than one in every slot"
            if self.periodic_updates is not None:
                needed = f"{self.periodic_updates:,.0f}"
            sentences.append(
                f"It sent {ours.score.updates:,.0f} updates; for that error periodic sending "
                f"needs {needed}."
            )
        if self.max_error is not None:
            ending = ", which misses that." if ours.score.cost > self.max_error else "."
            sentences.append(
                f"This is the smallest budget with an error of {self.max_error:g} on the first "
                f"part. The held-out error is {ours.score.cost:.3g}{ending}"
            )
        return " ".join(sentences)

    def plot(self, path: PathLike) -> None:
        """Draw the readings and what the receiver holds, beside periodic sending."""
        from ....support import style
        from .plot import receiver_figure

        style.save(receiver_figure(self.rules, self.chosen, self.values, self.split), path)

    def __repr__(self) -> str:
        rule = self.rule
        setting = [] if rule.ack else ["No acknowledgements."]
        rows = {name: self._row(self.replay[name]) for name in self.rules}
        for name, platform in self.platforms.items():
            rows[PLATFORM_NAMES[name]] = self._row(platform.replay)
        title = f"The receiver's error in {rule.name!r}, on the held-out part:"

        time_unit = "seconds" if rule.slot_seconds else "slots"
        platforms = [f"The deadband's settings, with times in {time_unit}:"]
        for name in PLATFORM_NAMES:
            platforms += self._describe_platform(name)
        paragraphs = ["\n".join(platforms), self._describe_values_sent(), self.verdict]
        table = ResultsTable(title, HEADINGS, rows)
        return report(self, self.rate, rule.slot_seconds, setting, table, paragraphs)

    def _tested(self, name: str) -> Tested:
        replay = self.replay[name]
        return Tested(Standing(replay.error, replay.updates), replay.blocks)

    def _row(self, replay: Errors) -> list[str]:
        silence = f"{replay.longest_silence:,} slots"
        if self.rule.slot_seconds:
            silence = spoken(replay.longest_silence * self.rule.slot_seconds)
        errors = replay.mae, replay.rmse, replay.p95, replay.worst
        return [*(f"{error:.4g}" for error in errors), silence, f"{replay.updates:,.0f}"]

    def _describe_values_sent(self) -> str:
        sent = "The chosen rule sends only readings, as the sensor gave them."
        if self.rule.sends == "forecasts":
            sent = "The chosen rule sends forecasts, not readings: store none as a measurement."
        if self.no_forecast is not None:
            return f"{sent} With --forecast it is the same, because {self.no_forecast}."

        readings = self.token_errors["readings"]
        forecasts = self.token_errors["forecasts"]
        gain = "no gain"
        if forecasts < readings:
            gain = f"a gain of {1 - forecasts / readings:.1%}"
        return (
            f"{sent} The token rule's error is {readings:.4g} with readings and {forecasts:.4g} "
            f"with --forecast: {gain}."
        )

    def _describe_platform(self, name: str) -> list[str]:
        title = PLATFORM_NAMES[name]
        platform = self.platforms.get(name)
        if platform is None:
            return [f"{title}: {TOO_SMALL[name]}."]

        entries = ", ".join(f"{key}={_in_full(value)}" for key, value in platform.entries.items())
        lines = [f"{title}: {entries}"]
        if name == "zigbee":
            lines.append(
                f"  That assumes {platform.attribute}. For another, give --zigbee-attribute or "
                "--zigbee-unit."
            )
        own = platform.replay
        token = self.replay["token"]
        lines.append(
            f"  Against the token rule: an error of {own.error:.4g} for {token.error:.4g}, with "
            f"{own.updates:,.0f} updates for {token.updates:,.0f}."
        )
        if not platform.can_overspend:
            return [*lines, "  It cannot overspend."]

        did = "but did not here"
        if platform.overspent:
            did = f"and did, by {own.burst:,.0f} updates"
        safe_wait = self.rule.period * (self.rule.slot_seconds or 1)
        if name != "esphome":
            safe_wait = math.ceil(safe_wait - 1e-9)
        remedy = f"A shortest wait of {safe_wait:.12g} would rule that out."
        if safe_wait > MOST_SECONDS[name]:
            remedy = "No wait that it can count would rule that out."
        return [*lines, f"  It can overspend, {did}. {remedy}"]


def _in_full(number: float) -> str:
    """With no exponent, which not every form takes."""
    return np.format_float_positional(number, precision=12, fractional=False, trim="-")
