"""The facts of an explanation, from which its report and its picture are made."""

from dataclasses import dataclass
from html import escape

import numpy as np

from token_envs.arrays import Floats
from token_envs.layout import observations_at
from token_envs.printing import printable
from token_envs.states import describe_state

from ...policies.policy import Policy
from ...support.caveats import Caveats
from ...support.text import aligned, percent
from ..evaluation import Score
from ..traps import Trap
from .critic import Critic
from .losses import Account

ROUNDING = 1e-14  # of the gap. Tied actions lose no more


@dataclass(frozen=True)
class Mistake:
    """One action that an agent takes in one state, where another is better.

    Attributes:
        state: Each field's name and value.
        time: The share of all slots in which it is in that state and takes that action.
        action: The name of that action.
        best: The name of the best one.
        loss: What it adds to the cost per slot.
        share: That, as a share of the gap.
    """

    state: dict[str, int]
    time: float
    action: str
    best: str
    loss: float
    share: float


class Mistakes(list[Mistake]):
    """A list that prints as a table."""

    def __str__(self) -> str:
        return printable("\n".join(aligned(self._cells())))

    def _repr_html_(self) -> str:
        titles, *rows = self._cells()
        lines = ["".join(f"<th>{escape(title)}</th>" for title in titles)]
        lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    def _cells(self) -> list[list[str]]:
        cells = [["state", "time", "action", "best", "share of gap"]]
        for each in self:
            state = describe_state(each.state, each.state.values())
            cells.append([state, percent(each.time), each.action, each.best, percent(each.share)])
        return cells


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """`Explanation` describes the public fields."""

    score: Score
    losses: Floats
    totals: dict[str, float]
    cause: str | None
    baseline: str | None
    tokens_lost: tuple[float, ...]
    optimal_tokens_lost: tuple[float, ...]
    masked_attempts: float | None
    discount: float | None
    discount_gap: float | None
    trap: Trap | None
    critic: Critic | None
    _title: str
    _account: Account
    _optimal_policy: Policy
    unavoidable: tuple[float, float] = (0.0, 0.0)

    @property
    def caveats(self) -> Caveats:
        """Those of the `score`."""
        return self.score.caveats


def costliest_mistakes(why: Findings, n: int) -> Mistakes:
    """Up to `n` pairs of a state and an action, by their losses."""
    mistakes = Mistakes()
    if not why._account.has_gap:
        return mistakes
    layout = why.score.policy.layout
    losses = why.losses.reshape(layout.size, -1)
    occupancy = why.score.occupancy.reshape(losses.shape)
    best_actions = why._account.best_actions.reshape(losses.shape)

    is_best = np.arange(losses.shape[1]) == best_actions
    states, actions = np.nonzero((losses > ROUNDING * why._account.whole) & ~is_best)
    costliest = np.argsort(-losses[states, actions], kind="stable")[:n]
    for state, action in zip(states[costliest], actions[costliest], strict=True):
        (observation,) = observations_at(layout, np.array([state])).tolist()
        mistake = Mistake(
            state=dict(zip(layout.fields, observation, strict=True)),
            time=float(occupancy[state, action]),
            action=layout.actions[action],
            best=layout.actions[best_actions[state, action]],
            loss=float(losses[state, action]),
            share=float(losses[state, action]) / why._account.whole,
        )
        mistakes.append(mistake)
    return mistakes
