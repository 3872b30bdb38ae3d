"""What fitting a log found."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.printing import printable
from token_envs.replay import Link

from ...policies.policy import Policy
from ...support.files import PathLike
from ...support.text import aligned
from .candidates import Rule
from .parts import KEEP_PERIODIC, describe_budget, describe_parts, surely_below
from .replaying import Replay, replay_log

# A smaller gain than this is not worth giving up the simplicity of periodic sending.
AS_GOOD = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The candidates, the choice between them, and their test. Printing it gives the report.

    Attributes:
        chosen: "periodic", "on_change", "aoii" or "markov".
        rules: Each candidate's `policy` and `predicted` cost.
        replay: Each candidate's results on the held-out part, and "chosen" again.
        validation: The costs that made the choice, from the first part alone.
        link: The budget, the bucket and the channel.
        values: Each slot's reading.
        levels: Each slot's level.
        split: How many slots, from the first, were used to fit.
        notes: What was done with gaps, missing values and the like.
    """

    chosen: str
    rules: dict[str, Rule]
    replay: dict[str, Replay]
    validation: dict[str, float]
    link: Link
    values: Floats
    levels: Ints
    split: int
    notes: tuple[str, ...]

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
        return len(self.sensor["labels"] or [*self.sensor["edges"], None])

    def make_env(self, part: str = "train", **options: Any) -> gym.Env[Any, Any]:
        """`LogReplay-v0` on the "train" or the "holdout" part, with this fit's link."""
        first = checks.choice("part", part, ("train", "holdout")) == "train"
        levels = self.levels[: self.split] if first else self.levels[self.split :]
        return gym.make("LogReplay-v0", levels=levels, **vars(self.link) | options)

    def score(self, policy: Policy, seed: int = 0) -> Replay:
        """Replay a policy of your own on the held-out part, such as one trained on `make_env`."""
        policy.check_fits(self.link.layout(self.n_levels if policy.table.ndim == 4 else None))
        numbers = None if self.sensor["labels"] else self.values[self.split :]
        return replay_log(policy, self.link, self.levels[self.split :], seed, readings=numbers)

    def plot(self, path: PathLike) -> None:
        """Draw the readings, the receiver's view and the updates."""
        from ...support import style
        from .plot import replay_figure

        full = self.n_levels if self.policy.table.ndim == 4 else None
        env = self.make_env("holdout", **vars(self.rules[self.chosen].link), n_levels=full)
        style.save(replay_figure(env, self.policy, self.values, self.split, self.n_levels), path)

    @property
    def verdict(self) -> str:
        """How the chosen rule did against periodic sending."""
        ours, periodic = self.replay["chosen"].mae, self.replay["periodic"].mae
        if ours is None or periodic is None or ours <= periodic:
            return self._on_age
        return (
            f"{self._on_age} In the readings' own units it is worse than periodic sending: its "
            f"mean absolute error is {ours:.4g} against {periodic:.4g}. To cut that, use tune."
        )

    @property
    def _on_age(self) -> str:
        ours, periodic = self.replay["chosen"], self.replay["periodic"]
        if self.chosen == "periodic":
            return KEEP_PERIODIC
        if ours.cost >= (1 - AS_GOOD) * periodic.cost:
            return (
                f"Periodic sending is as good on the held-out part ({periodic.cost:.3g} against "
                f"{ours.cost:.3g}), although {self.chosen} won on the first part."
            )
        sure = surely_below(ours.blocks, periodic.blocks)
        return (
            f"The {self.chosen} rule cuts the average AoII by {1 - ours.cost / periodic.cost:.0%} "
            "against periodic sending"
        ) + ("." if sure else ", but the held-out part is too short or uneven to be sure of it.")

    def __repr__(self) -> str:
        return printable(self._report())

    def _report(self) -> str:
        sensor, rate = self.sensor, self.link.bucket.rate
        seconds = sensor["slot_seconds"]
        cuts = ", ".join(map(repr, sensor["labels"] or ()))
        cuts = cuts or "cut at " + ", ".join(f"{edge:.6g}" for edge in sensor["edges"])
        rows = [["rule", "AoII", "95% interval", "predicted", "wrong", "updates", "rate"]]
        rows[0] += ["mean absolute error"] * (not sensor["labels"])
        for name, rule in self.rules.items():
            result = self.replay[name]
            rows.append(
                [
                    name + " (chosen)" * (name == self.chosen),
                    f"{result.cost:.3f}",
                    "{:.2f} to {:.2f}".format(*result.interval),
                    f"{rule.predicted:z.3f}",
                    f"{result.wrong:.1%}",
                    f"{result.updates:,.0f}",
                    f"{result.rate:.4f}",
                    *([] if result.mae is None else [f"{result.mae:.4g}"]),
                ]
            )
        return "\n".join(
            [
                describe_parts(self.levels.size, self.split, seconds),
                f"{self.n_levels} levels: {cuts}.",
                describe_budget(rate, seconds),
                *self.notes,
                "",
                "On the held-out part (AoII is how many slots the receiver has been wrong for):",
                *aligned(rows),
                "",
                self.verdict,
            ]
        )
