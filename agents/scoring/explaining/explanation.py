"""What `explain` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

from token_envs import checks
from token_envs.printing import printable

from ...support.caveats import as_lines
from ...support.files import PathLike
from . import report
from .findings import Findings, Mistakes, costliest_mistakes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Explanation(Findings):
    """Where an agent's gap comes from. Printing it gives a short report.

    Attributes:
        score: What `evaluate` returns, by the long-run average or over the horizon.
        losses: By observation and then action, in cost per slot: the share of time, times what the
            action loses beside the best. With buckets they sum to cost − optimum. Over a horizon
            each is the mean over the slots, so that times the horizon it is in units of return.
        totals: The losses by kind: "sending" when it should wait, "waiting" when it should send,
            and the "wrong_update". Without buckets, "budget" prices what is left unspent, and is
            negative for overspending. They always sum to cost − optimum. With no idle action,
            "wrong_action" takes the place of the first three. With a hidden field, an action is
            judged only by what the agent has in front of it. What it loses by not remembering is
            "forgetting", and what the bounds cannot lay at its door is "unproved".
        unavoidable: What hidden fields add to the optimum, for any agent, as a least and a most.
            It is no part of the gap.
        cause: The largest, in a word or two; None if there is no gap.
        baseline: The baseline that the agent acts as wherever it goes, or None.
        tokens_lost: For each bucket, the share of its tokens that arrive when it is full. It is
            empty over a horizon, and for a `TokenBucket`.
        optimal_tokens_lost: The same for the optimal policy.
        masked_attempts: The share of slots in which the agent picks a masked action. None if it has
            no answer where it can only idle.
        discount: The one that was given, or a Stable-Baselines3 model's own, or None.
        discount_gap: The gap of the policy that is optimal for that discount. It is what a perfect
            learner would lose, and no part of the sums.
        trap: A `Trap`, or None.
        critic: For a Stable-Baselines3 model, a `Critic` with the error of its values; else None.
    """

    def mistakes(self, n: int = 5) -> Mistakes:
        """The costliest pairs of a state and an action.

        Args:
            n: The most to list.

        Returns:
            A list of `Mistake`, the costliest first. Printing it gives a table.

        Raises:
            ValueError: If `n` is not a whole number from 0.
        """
        return costliest_mistakes(self, checks.integer("n", n, 0))

    def plot(self, path: PathLike | None = None) -> Figure:
        """Draw the agent beside the optimum, with its occupancy and its losses.

        A grid world is drawn as its map, with arrows.

        Args:
            path: The image to write: PNG, PDF or SVG. By default, none is written.

        Returns:
            The matplotlib figure, which a notebook shows.

        Raises:
            ValueError: If the image's type is unknown.
            OSError: If it cannot be written.
        """
        from ...support import style
        from .plot import explanation_figure

        figure = explanation_figure(self)
        if path is not None:
            style.save(figure, path)
        return figure

    def __str__(self) -> str:
        return printable(report.as_text(self))

    def __repr__(self) -> str:
        brief = f"Explanation(gap={self.score.gap:.2%}, cause={self.cause!r})"
        return "\n".join([brief, *as_lines(self.caveats)])

    def _repr_html_(self) -> str:
        return report.as_html(self)
