"""Split a gap where a field is hidden, without blaming the agent for what it cannot see.

The agent is run on the MDP that proves the lower bound, whose states are beliefs. It is shown the
same there, and costs the same. With μ its occupancy and A* that MDP's advantages,

    cost − lower bound = Σ μ(memory, belief, a) A*(belief, a) − λ · excess.

Only a part of that is a mistake: what one other action would have saved, on average over all the
beliefs that the agent meets with the same memory and observation. Of the rest, as much as the
bounds are wide is *unproved*. What is left is the price of *forgetting* what it has seen.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.model import Model

from ...planning.chains.averages import overspend
from ...planning.chains.chain import Chain
from ...planning.chains.product import reached_pairs
from ...planning.errors import SolverError
from ...planning.markov.bellman import Costs
from ...planning.markov.mdp import Mdp
from ...planning.partial.solution import PartialSolution, Relaxation
from ..evaluation import OVERSPEND
from .losses import Account, by_kind

ACCURACY = 1e-6


def account_for_hidden(model: Model, chain: Chain, best: PartialSolution) -> Account:
    """The long-run account of an agent on `model`, against the bounds of `best`."""
    relaxation = best._relaxation
    if relaxation is None or relaxation.advantages is None:
        raise SolverError(
            "the optimal cost differs between parts of this system, so its gap cannot be split"
        )
    entries = _entries_of(model, chain)
    observations = entries.pairs % model.layout.size
    action_losses = _losses_by_action(model, entries, relaxation)
    best_actions = action_losses.argmin(axis=1)
    regrets = np.nan_to_num(action_losses - action_losses.min(axis=1, keepdims=True), posinf=0.0)
    mistakes = entries.probabilities * regrets
    totals = by_kind(mistakes, best_actions, model.system.idle)

    system = model.system
    outcome = chain.evaluate_precisely().outcome
    excess = np.tensordot(system.excess, chain.system_occupancy, 2)
    budget_terms = 0 - relaxation.multipliers * excess
    rest = outcome.cost - best.lower_bound - mistakes.sum() - budget_terms.sum()
    rounding = ACCURACY * max(abs(outcome.cost), 1e-3 * Costs(system.cost).unit)
    if rest < -rounding:
        raise SolverError(f"the losses pass cost − lower bound by {-rest:.3g}")
    width = best._upper_bound - best.lower_bound
    unproved = min(rest, width)
    totals |= {"forgetting": float(rest - unproved), "budget": float(budget_terms.sum())}
    totals["unproved"] = float(unproved)

    # By observation, a mistake's best action is that of the node in which it loses most.
    shape = model.layout.size, len(system.actions)
    losses = np.zeros(shape)
    np.add.at(losses, observations, mistakes)
    better = np.zeros(shape, np.int64)
    for action, column in enumerate(mistakes.T):
        rising = np.argsort(column, kind="stable")
        better[observations[rising], action] = best_actions[rising]
    overspends = model.constrained and overspend(system, outcome.rates, OVERSPEND) > 0
    return Account(
        losses=losses.reshape(model.layout.masks.shape),
        best_actions=better.reshape(model.layout.masks.shape),
        budget_terms=budget_terms,
        totals=totals,
        overspends=overspends,
        rounding=width + rounding,
    )


class _Entries(NamedTuple):
    """What an agent does at each pair of a node and an observation that it can meet."""

    pairs: Ints  # node × the number of observations + observation, rising
    probabilities: Floats
    next_nodes: Ints


def _entries_of(model: Model, chain: Chain) -> _Entries:
    table = chain.table
    rows = chain.rows[chain.is_reached]
    pairs = table.nodes[rows] * model.layout.size + model.view.indices[table.states[rows]]
    next_nodes = (
        np.zeros(rows.size, np.int64) if table.next_nodes is None else table.next_nodes[rows]
    )
    behaviour = np.column_stack([table.probabilities[rows], next_nodes])
    pairs, firsts, groups = np.unique(pairs, return_index=True, return_inverse=True)
    if not np.allclose(behaviour, behaviour[firsts[groups]], rtol=0, atol=1e-5):
        raise ValueError(
            "the agent acts differently at one observation, so it or a wrapper reads a hidden "
            "field; explain it where that field is not hidden"
        )
    return _Entries(pairs, table.probabilities[rows[firsts]], next_nodes[firsts])


def _losses_by_action(model: Model, entries: _Entries, relaxation: Relaxation) -> Floats:
    """By entry and action, Σ μ A* over the beliefs. It is infinite where the action is masked."""
    layout = model.layout

    def entries_at(nodes: Ints, states: Ints) -> Ints:
        levels, members = np.divmod(states, relaxation.shows.size)
        observations = levels * len(layout.possible) + relaxation.shows[members]
        return np.asarray(entries.pairs.searchsorted(nodes * layout.size + observations))

    def move(nodes: Ints, states: Ints) -> tuple[Floats, Ints]:
        found = entries_at(nodes, states)
        return entries.probabilities[found], entries.next_nodes[found]

    mdp = Mdp(relaxation.model)
    chain = Chain(relaxation.model, reached_pairs(mdp, move), mdp=mdp)
    met = entries_at(chain.table.nodes[chain.rows], chain.states)
    advantages = np.reshape(np.asarray(relaxation.advantages), (mdp.n_actions, -1))
    advantages = np.nan_to_num(advantages[:, mdp.numbers_of(chain.states)], posinf=0.0)
    losses = [
        np.bincount(met, each * chain.state_occupancy, entries.pairs.size) for each in advantages
    ]
    masks = layout.masks.reshape(layout.size, -1)[entries.pairs % layout.size]
    return np.where(masks, np.transpose(losses), np.inf)
