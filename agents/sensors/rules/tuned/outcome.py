"""What tuning found."""

from dataclasses import dataclass

from token_envs.arrays import Floats
from token_envs.printing import printable

from ....support.files import PathLike
from ....support.text import aligned
from ...logs.units import spoken
from ..parts import KEEP_PERIODIC, describe_budget, describe_parts, surely_below
from .deadbands import Platform
from .rule import SendingRule
from .trials import METRICS, Errors

NAMES = {"zigbee": "Zigbee", "lwm2m": "LwM2M", "esphome": "ESPHome"}


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The candidates, the choice between them, and their test. Printing it gives the report.

    Attributes:
        chosen: "periodic", "deadband" or "token".
        rules: Each candidate.
        replay: Each candidate's results on the held-out part, and "chosen" again.
        validation: The errors that made the choice, on the first part.
        platforms: The deadband on "zigbee", "lwm2m" and "esphome". Zigbee is left out if it
            cannot wait long enough.
        periodic_updates: How many updates periodic sending would need for the chosen rule's
            error. None if one in every slot would not do.
        metric: "mae" or "rmse".
        max_error: The error that the budget was sought for, if it was.
        values: Each slot's reading.
        split: How many slots, from the first, were used to tune.
        notes: What was done with gaps, missing values and the like.
    """

    chosen: str
    rules: dict[str, SendingRule]
    replay: dict[str, Errors]
    validation: dict[str, float]
    platforms: dict[str, Platform]
    periodic_updates: float | None
    metric: str
    max_error: float | None
    values: Floats
    split: int
    notes: tuple[str, ...]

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
        ours, periodic = self.replay["chosen"], self.replay["periodic"]
        if self.chosen == "periodic":
            text = KEEP_PERIODIC
        elif ours.error >= periodic.error:
            text = (
                f"The {self.chosen} rule won on the first part, but is no better than periodic "
                f"sending on the held-out part ({ours.error:.3g} against {periodic.error:.3g})."
            )
        else:
            sure, needed = surely_below(ours.blocks, periodic.blocks), self.periodic_updates
            count = "more than one in every slot" if needed is None else f"{needed:,.0f}"
            text = (
                f"The {self.chosen} rule cuts the {METRICS[self.metric]} by "
                f"{1 - ours.error / periodic.error:.0%} against periodic sending"
                f"{', but the held-out part is too short or uneven to be sure' * (not sure)}. It "
                f"sent {ours.updates:,.0f} updates; for that error periodic sending needs {count}."
            )
        if self.max_error is None:
            return text
        return (
            f"{text} This is the smallest budget with an error of {self.max_error:g} on the first "
            f"part. The held-out error is {ours.error:.3g}"
        ) + (", which misses that." if ours.error > self.max_error else ".")

    def plot(self, path: PathLike) -> None:
        """Draw the readings and what the receiver holds, beside periodic sending."""
        from ....support import style
        from .plot import receiver_figure

        style.save(receiver_figure(self.rules, self.chosen, self.values, self.split), path)

    def __repr__(self) -> str:
        return printable(self._report())

    def _report(self) -> str:
        rule, seconds = self.rule, self.rule.slot_seconds
        rows = [["rule", "mean", "rms", "95th percentile", "worst", "longest silence", "updates"]]
        named = {
            name + " (chosen)" * (name == self.chosen): self.replay[name] for name in self.rules
        }
        named |= {NAMES[name]: platform.replay for name, platform in self.platforms.items()}
        for name, r in named.items():
            silence = (
                spoken(r.longest_silence * seconds) if seconds else f"{r.longest_silence:,} slots"
            )
            errors = (f"{error:.4g}" for error in (r.mae, r.rmse, r.p95, r.worst))
            rows.append([name, *errors, silence, f"{r.updates:,.0f}"])
        return "\n".join(
            [
                describe_parts(self.values.size, self.split, seconds),
                describe_budget(self.rate, seconds) + " No acknowledgements." * (not rule.ack),
                *self.notes,
                "",
                f"The receiver's error in {rule.name!r}, on the held-out part:",
                *aligned(rows),
                "",
                f"The deadband's settings, with times in {'seconds' if seconds else 'slots'}:",
                *(self._platform(name) for name in NAMES),
                "",
                self.verdict,
            ]
        )

    def _platform(self, name: str) -> str:
        if (platform := self.platforms.get(name)) is None:
            return f"{NAMES[name]}: its intervals stop at 18 hours, which is too short."
        settings = ", ".join(f"{key}={value:.12g}" for key, value in platform.settings.items())
        token, own = self.replay["token"], platform.replay
        cost = (
            f"Against the token rule: an error of {own.error:.4g} for {token.error:.4g}, with "
            f"{own.updates:,.0f} updates for {token.updates:,.0f}."
        )
        if not platform.can_overspend:
            return f"{NAMES[name]}: {settings}\n  {cost}\n  It cannot overspend."
        did = f"and did, by {own.burst:,.0f} updates" if platform.overspent else "but did not here"
        safe = self.rule.period * (self.rule.slot_seconds or 1)
        risk = f"It can overspend, {did}. A shortest wait of {safe:.12g} would rule that out."
        return f"{NAMES[name]}: {settings}\n  {cost}\n  {risk}"
