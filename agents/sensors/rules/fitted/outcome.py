"""What fitting a log found."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from token_envs import checks
from token_envs.arrays import Ints
from token_envs.replay import Link

from ....policies.policy import Policy
from ....support.files import PathLike
from ..pipeline import RuleResults, Standing
from ..report import ResultsTable, Tested, against_periodic, report
from .candidates import AS_GOOD, Rule
from .replaying import Replay, replay_log

HEADINGS = ["AoII", "95% interval", "predicted", "wrong", "updates", "rate"]
TITLE = "On the held-out part (AoII is how many slots the receiver has been wrong for):"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(RuleResults[Rule, Replay]):
    """The candidates, the choice between them, and their test. Printing it gives the report.

    Attributes:
        chosen: "periodic", "on_change", "aoii" or "markov".
        rules: Each candidate's `policy` and `predicted` cost.
        replay: Each candidate's results on the held-out part, and "chosen" again.
        validation: The costs that made the choice, from the first part alone.
        values: Each slot's reading, with the outages cut out.
        split: How many of those slots, from the first, were used to fit.
        notes: What was done with gaps, missing values and the like.
        link: The budget, the bucket and the channel.
        levels: Each slot's level.
    """

    link: Link
    levels: Ints

    @property
    def policy(self) -> Policy:
        """The chosen rule. It is saved with its level edges."""
        return self.rules[self.chosen].policy

    @property
    def sensor(self) -> dict[str, Any]:
        """The readings' `name`, their `edges` or `labels`, and `slot_seconds`."""
        return dict(self.policy.origin["sensor"])

    @property
    def n_levels(self) -> int:
        """The number of levels."""
        if self.sensor["labels"]:
            return len(self.sensor["labels"])
        return len(self.sensor["edges"]) + 1

    def make_env(self, part: str = "train", **options: Any) -> gym.Env[Any, Any]:
        """`LogReplay-v0` on the "train" or the "holdout" part, with this fit's link."""
        parts = {"train": self.levels[: self.split], "holdout": self.levels[self.split :]}
        levels = parts[checks.choice("part", part, parts)]
        return gym.make("LogReplay-v0", levels=levels, **vars(self.link) | options)

    def score(self, policy: Policy, seed: int = 0) -> Replay:
        """Replay a policy of your own on the held-out part, such as one trained on `make_env`."""
        policy.check_fits(self.link.layout(self._levels_seen_by(policy)))
        numbers = None if self.sensor["labels"] else self.values[self.split :]
        return replay_log(policy, self.link, self.levels[self.split :], seed, readings=numbers)

    def plot(self, path: PathLike) -> None:
        """Draw the readings, the receiver's view and the updates."""
        from ....support import style
        from .plot import replay_figure

        link = self.rules[self.chosen].link
        env = self.make_env("holdout", **vars(link), n_levels=self._levels_seen_by(self.policy))
        style.save(replay_figure(env, self.policy, self.values, self.split), path)

    @property
    def verdict(self) -> str:
        """How the chosen rule did against periodic sending."""
        on_age = against_periodic(
            self.chosen, "average AoII", self._tested("chosen"), self._tested("periodic"), AS_GOOD
        )
        our_error = self.replay["chosen"].mae
        periodic_error = self.replay["periodic"].mae
        if our_error is None or periodic_error is None or our_error <= periodic_error:
            return on_age
        return (
            f"{on_age} In the readings' own units it is worse than periodic sending: its mean "
            f"absolute error is {our_error:.4g} against {periodic_error:.4g}. To cut that, use "
            "tune."
        )

    def __repr__(self) -> str:
        sensor = self.sensor
        if sensor["labels"]:
            levels = ", ".join(map(repr, sensor["labels"]))
            headings = HEADINGS
        else:
            levels = "cut at " + ", ".join(f"{edge:.6g}" for edge in sensor["edges"])
            headings = [*HEADINGS, "mean absolute error"]
        setting = [f"{self.n_levels} levels: {levels}."]
        table = ResultsTable(TITLE, headings, {name: self._row(name) for name in self.rules})
        rate = self.link.bucket.rate
        return report(self, rate, sensor["slot_seconds"], setting, table, [self.verdict])

    def _levels_seen_by(self, policy: Policy) -> int | None:
        """The number of levels if the policy sees them, or None if it sees only the age."""
        return self.n_levels if policy.table.ndim == 4 else None

    def _tested(self, name: str) -> Tested:
        replay = self.replay[name]
        return Tested(Standing(replay.cost, replay.updates), replay.blocks)

    def _row(self, name: str) -> list[str]:
        replay = self.replay[name]
        low, high = replay.interval
        cells = [
            f"{replay.cost:.3f}",
            f"{low:.2f} to {high:.2f}",
            f"{self.rules[name].predicted:z.3f}",
            f"{replay.wrong:.1%}",
            f"{replay.updates:,.0f}",
            f"{replay.rate:.4f}",
        ]
        if replay.mae is not None:
            cells.append(f"{replay.mae:.4g}")
        return cells
