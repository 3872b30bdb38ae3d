"""The facts of an explanation, from which its report and its picture are made."""

from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats
from token_envs.layout import observations_at

from ...planning.advantages import Optimum
from ...policies.policy import Policy
from ..evaluation import Score
from ..traps import Trap
from .critic import Critic
from .losses import Account
from .mistakes import Mistake, Mistakes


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
    _optimum: Optimum
    _optimal_policy: Policy


def costliest_mistakes(why: Findings, n: int) -> Mistakes:
    """Up to `n` pairs of a state and an action, by their losses."""
    mistakes = Mistakes()
    if not why._account.has_gap:
        return mistakes
    layout = why.score.policy.layout
    losses = why.losses.reshape(layout.size, -1)
    occupancy = why.score.occupancy.reshape(losses.shape)
    best_actions = why._optimum.actions.ravel()

    is_best = np.arange(losses.shape[1]) == best_actions[:, None]
    states, actions = np.nonzero((losses > 0) & ~is_best)
    costliest = np.argsort(-losses[states, actions], kind="stable")[:n]
    for state, action in zip(states[costliest], actions[costliest], strict=True):
        (observation,) = observations_at(layout, np.array([state])).tolist()
        mistake = Mistake(
            state=dict(zip(layout.fields, observation, strict=True)),
            time=float(occupancy[state, action]),
            action=layout.actions[action],
            best=layout.actions[best_actions[state]],
            loss=float(losses[state, action]),
            share=float(losses[state, action]) / why._account.whole,
        )
        mistakes.append(mistake)
    return mistakes
