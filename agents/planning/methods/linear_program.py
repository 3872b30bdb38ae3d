"""The linear program over occupancy measures (Manne, 1960).

With x(s, a) ≥ 0 the share of time in state s taking action a,

    minimise    Σ x(s, a) c(s, a)
    subject to  Σ x(s', a) over a  =  Σ x(s, a) P(s' | s, a)     for each s'   (dual: h)
                Σ x(s, a)  =  1                                                (dual: g)
                Σ x(s, a) excess(s, a)  ≤  0                    for each budget (dual: λ)

The dual program is the greatest g with  g + h(s) ≤ c(s, a) + Σ P(s' | s, a) h(s').

Neither says what to do in a state that x does not visit. So a second program raises h as far as
those inequalities let it. One of them is then tight in every state, and gives the action there.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from token_envs.arrays import Floats

from ..markov.bellman import BellmanOperator
from ..markov.costs import Costs
from ..markov.graphs import reachable
from ..markov.matrices import Indices, Matrix, csr, submatrix
from ..markov.plan import Guess
from ..markov.sparse_mdp import SparseMdp
from . import highs

MAX_STATES = 100_000
LARGEST = 1e6  # coefficient that HiGHS is given
GAIN_MARGIN = 2e-9  # a share of the gain. With a g above the optimum, no h would fit


class ProgramSolution(NamedTuple):
    """The first program's x and λ, and the second's h with its greedy policy."""

    occupancy: Floats  # by action and state
    multipliers: Floats
    guess: Guess


def linear_program(mdp: SparseMdp, cost: Floats, excess: Floats | None = None) -> ProgramSolution:
    """Solve both programs. `cost` is by system state and action, as is each budget's `excess`."""
    if excess is None:
        excess = np.zeros((0, *cost.shape))
    costs = Costs(cost)
    scale = _scale_of(costs)
    groups = _separate_groups(mdp, has_budgets=len(excess) > 0)

    # There is one variable for each action that a state allows.
    is_allowed = mdp.choices.ravel()
    states = np.flatnonzero(is_allowed) % mdp.size
    own_states = csr(np.ones(states.size), states, np.arange(states.size + 1), mdp.size)
    own_groups = csr(np.ones(states.size), groups[states], own_states.indptr, groups.max() + 1)
    net_outflow = own_states - mdp.matrix[is_allowed]

    heights = np.broadcast_to(costs.table - costs.least, mdp.choices.shape)[mdp.choices]
    optimum = highs.linprog(
        c=np.minimum(heights / scale, LARGEST),
        A_eq=sparse.hstack([net_outflow, own_groups]).T,
        b_eq=np.append(mdp.restart * mdp.start, np.ones(own_groups.shape[1])),
        A_ub=excess[:, states // mdp.shape[1], np.nonzero(mdp.choices)[0]],
        b_ub=np.zeros(len(excess)),
    )
    occupancy = np.zeros(mdp.choices.shape)
    occupancy[mdp.choices] = np.maximum(optimum.x, 0)
    values = scale * optimum.equality_duals[: mdp.size].reshape(mdp.shape)
    multipliers = scale * np.maximum(-optimum.inequality_duals, 0)

    bellman = BellmanOperator(mdp, Costs(cost + np.tensordot(multipliers, excess, 1)))
    slack = _slack(bellman, values, occupancy, groups) / scale
    rise = highs.linprog(
        c=-np.ones(mdp.size),
        A_ub=net_outflow,
        b_ub=np.minimum(slack, LARGEST),
        bounds=_bounds_on_rise(mdp, occupancy, groups),
    )
    backup = bellman.backup(values + scale * rise.x.reshape(mdp.shape))
    policy = backup.greedy_policy(margin=bellman.tolerance(backup) / 4)
    return ProgramSolution(occupancy, multipliers, Guess(policy, backup.values))


def _scale_of(costs: Costs) -> float:
    """The unit in which HiGHS, whose tolerances are absolute, is given the costs."""
    greatest_height = float(costs.table.max()) - costs.least
    return min(greatest_height / 100, 1e4 * costs.unit) or 1.0


def _separate_groups(mdp: SparseMdp, has_budgets: bool) -> Indices:
    """A label for each group of states that no transition links to the rest.

    x sums to 1 in each, or else it might all lie in a group that the start is not in.
    """
    if mdp.restart or has_budgets:
        return np.zeros(mdp.size, np.int32)
    # A state that is never entered links nothing, and may count with any group.
    entered = np.unique(mdp.any_action.indices)
    labels = np.zeros(mdp.size, np.int32)
    graph = submatrix(mdp.any_action, entered, entered)
    _, labels[entered] = connected_components(graph, connection="weak")
    return labels


def _slack(bellman: BellmanOperator, values: Floats, occupancy: Floats, groups: Indices) -> Floats:
    """By how much each inequality of the dual program holds, with g just below the optimum.

    HiGHS leaves a few of them slightly broken, and the second program mends those too.
    """
    mdp = bellman.mdp
    backup = bellman.backup(values)
    shaped_costs = (backup.action_values - values)[mdp.choices]
    own_groups = groups[np.flatnonzero(mdp.choices) % mdp.size]
    shares = occupancy[mdp.choices]
    optima = np.bincount(own_groups, shares * shaped_costs) / np.bincount(own_groups, shares)
    proven = np.full(optima.size, np.inf)
    np.minimum.at(proven, groups, backup.change.ravel())
    gains = np.maximum(proven, optima - bellman.costs.tolerance(optima.min(), GAIN_MARGIN))
    return np.asarray(shaped_costs - gains[own_groups])


def _bounds_on_rise(mdp: SparseMdp, occupancy: Floats, groups: Indices) -> Floats:
    """The least and the greatest rise of each state's h.

    Each group's most visited state stays where it is. A state that cannot reach one is a trap,
    whose h would rise without end. It is put so high that the others keep away.
    """
    bounds = np.tile([-np.inf, np.inf], (mdp.size, 1))
    if mdp.restart:
        return bounds
    most_visited_first = np.argsort(-occupancy.sum(axis=0).ravel())
    _, firsts = np.unique(groups[most_visited_first], return_index=True)
    is_reference = np.zeros(mdp.size, np.bool_)
    is_reference[most_visited_first[firsts]] = True
    backwards: Matrix = mdp.any_action.T.tocsr()
    bounds[is_reference] = 0
    bounds[~reachable(backwards, is_reference)] = LARGEST
    return bounds
