"""A controller with its exact cost, and how to make one meet budgets that have no buckets.

For that, each budget's price is shifted by δ. The controller takes the action of least

    advantage + δ · excess,

and draws between those that nearly tie. Its exact rates then move continuously with δ, and a root
finder sets them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from token_envs.arrays import Floats, Ints
from token_envs.views import View

from ...policies.controller_table import ControllerTable
from ..chains.averages import Outcome, overspend, summarise
from ..chains.chain import Chain
from ..chains.product import Move, reached_pairs
from ..markov.bellman import Costs
from ..markov.long_run import classes_of
from ..markov.mdp import Mdp

OVERSPEND = 1e-10  # of the largest spend, which is rounding
NEAR_TIE = 1e-3  # in units of cost
DOUBLINGS = 40
SWEEPS = 4  # over the prices, if there are several


@dataclass(frozen=True, eq=False)
class Candidate:
    """A controller's table on the pairs that it can reach, and its exact averages."""

    table: ControllerTable
    outcome: Outcome
    is_feasible: bool

    @classmethod
    def of(cls, mdp: Mdp, move: Move) -> "Candidate":
        model = mdp.model
        table = reached_pairs(mdp, move)
        outcome = Chain(model, table, mdp=mdp).evaluate().outcome
        overspends = model.constrained and overspend(model.system, outcome.rates, OVERSPEND)
        return cls(table, outcome, not overspends)

    @classmethod
    def of_table(cls, mdp: Mdp, table: ControllerTable) -> "Candidate":
        """From a table by observation, with a row for every pair."""
        return cls.of(mdp, move_of(table, mdp.model.view))

    @property
    def n_nodes(self) -> int:
        """The number of nodes."""
        return self.table.n_nodes

    @property
    def cost(self) -> float:
        """Infinite if it passes a budget."""
        return self.outcome.cost if self.is_feasible else np.inf


def move_of(table: ControllerTable, view: View) -> Move:
    """That of a table by observation, with a row for every pair."""

    def move(nodes: Ints, states: Ints) -> tuple[Floats, Ints]:
        rows = nodes * table.n_states + view.indices[states]
        return table.probabilities[rows], np.asarray(table.next_nodes)[rows]

    return move


def overspends_in_a_class(chain: Chain) -> bool:
    """Whether a run can end up among states where it passes a budget."""
    if chain.model.discount < 1:
        return False
    system = chain.model.system
    labels, is_recurrent = classes_of(chain.matrix, chain.start > 0)
    for label in np.unique(labels[is_recurrent]):
        occupancy = chain._by_system_state(chain.state_occupancy * (labels == label))
        if overspend(system, summarise(system, occupancy).rates, 100 * OVERSPEND):
            return True
    return False


def within_budgets(
    mdp: Mdp,
    candidate_for: Callable[[Floats], Candidate],
    advantages: Floats,
    excess: Floats,
    multipliers: Floats,
) -> Candidate:
    """The cheapest candidate that the search for δ meets. It may not be feasible.

    Args:
        candidate_for: Makes one from probabilities in the shape of `advantages`.
        advantages: By action first, at the prices `multipliers`.
        excess: By budget, and then like those.
    """
    system = mdp.model.system
    near_tie = NEAR_TIE * Costs(system.cost).unit
    best: list[Candidate] = []

    @cache
    def overspent_at(shifts: tuple[float, ...]) -> Floats:
        prices = advantages + np.tensordot(shifts, excess, 1)
        candidate = candidate_for(sparsemax(-prices / near_tie))
        best[:] = [min([*best, candidate], key=lambda each: each.cost)]
        return np.asarray(candidate.outcome.rates - system.rates)

    def worst_along(origin: Floats, budgets: Floats, distance: float) -> float:
        return float(overspent_at(tuple(origin + distance * budgets))[budgets > 0].max())

    shifts = np.zeros(multipliers.size)
    step = max(0.01 * multipliers.max(), near_tie)
    for _ in range(SWEEPS if shifts.size > 1 else 1):
        for k, budget in enumerate(np.eye(shifts.size)):
            free = -multipliers[k] - shifts[k]  # where the price is 0
            shifts += budget * _root(partial(worst_along, shifts, budget), step, least=free)
    _root(partial(worst_along, shifts, np.ones(shifts.size)), near_tie, least=0.0)
    return best[0]


def _root(overspent: Callable[[float], float], step: float, least: float) -> float:
    """Where a falling function crosses 0, searching outwards from 0 but not below `least`."""
    is_over = overspent(0.0) > 0
    near = 0.0
    for doubling in range(DOUBLINGS):
        if abs(overspent(near)) <= OVERSPEND / 100 or (near == least and not is_over):
            break
        far = step * 2**doubling if is_over else max(-step * 2**doubling, least)
        if (overspent(far) > 0) != is_over:
            with suppress(RuntimeError):  # it jumps there
                return float(brentq(overspent, near, far, xtol=1e-13 * step, maxiter=60))
            return max(near, far)
        near = far
    return near


def sparsemax(scores: Floats) -> Floats:
    """The distributions nearest to some scores, along the first axis (Martins and Astudillo, 2016).

    A score that is 1 or more below the best gets no probability.
    """
    scores = np.maximum(scores - scores.max(axis=0), -1)
    descending = -np.sort(-scores, axis=0)
    counts = np.arange(1, len(scores) + 1).reshape(-1, *[1] * (scores.ndim - 1))
    threshold = ((descending.cumsum(axis=0) - 1) / counts).max(axis=0)
    probabilities = (scores - threshold).clip(0) * (scores > -1)
    return np.asarray(probabilities / probabilities.sum(axis=0))
