"""The linear program over occupancy measures (Manne, 1960).

With x(s, a) ≥ 0 the share of time in state s taking action a,

    minimise    Σ x(s, a) c(s, a)
    subject to  Σ x(s', a) over a  =  Σ x(s, a) P(s' | s, a)     for each s'   (dual: h)
                Σ x(s, a)  =  1                                                (dual: g)
                Σ x(s, a) excess(s, a)  ≤  0                    for each budget (dual: λ)

The dual program is the greatest g with  g + h(s) ≤ c(s, a) + Σ P(s' | s, a) h(s').

Neither says what to do in a state that x does not visit. So a second program keeps g, and raises h
as far as those inequalities let it. One of them is then tight in every state, and gives its action.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from token_envs.arrays import Floats

from ..errors import CannotFinish
from ..markov.bellman import BellmanOperator, Costs
from ..markov.certificate import Guess
from ..markov.graphs import leads_to
from ..markov.matrices import Indices, Matrix, csr, submatrix
from ..markov.sparse_mdp import SparseMdp
from . import highs

MAX_STATES = 100_000
LARGEST = 1e6  # coefficient that HiGHS is given
GAIN_AIM = 2e-9
WIDER_MARGIN = 30  # on a second try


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
    actions, system_states, _ = np.nonzero(mdp.choices)
    states = np.flatnonzero(mdp.choices) % mdp.size
    own_states = csr(np.ones(states.size), states, np.arange(states.size + 1), mdp.size)
    own_groups = csr(np.ones(states.size), groups[states], own_states.indptr, groups.max() + 1)
    net_outflow = own_states - mdp.matrix[mdp.choices.ravel()]
    heights = np.minimum((costs.table[actions, system_states, 0] - costs.least) / scale, LARGEST)
    own_excess = excess[:, system_states, actions]

    first = highs.linprog(
        c=heights,
        A_eq=sparse.hstack([net_outflow, own_groups]).T,
        b_eq=np.append(mdp.restart * mdp.start, np.ones(own_groups.shape[1])),
        A_ub=own_excess,
        b_ub=np.zeros(len(excess)),
    )
    occupancy = np.zeros(mdp.choices.shape)
    occupancy[mdp.choices] = np.maximum(first.x, 0)
    multipliers = np.maximum(-first.inequality_duals, 0)

    priced = heights + multipliers @ own_excess
    gains = own_groups @ ((first.x * priced) @ own_groups)
    margin = costs.tolerance(costs.least + scale * gains.min(), GAIN_AIM) / scale
    bounds = _bounds_on_values(mdp, occupancy, groups)
    values = scale * _greatest_values(net_outflow, priced - gains, margin, bounds)

    bellman = BellmanOperator(mdp, Costs(cost + np.tensordot(scale * multipliers, excess, 1)))
    backup = bellman.backup(values.reshape(mdp.shape))
    policy = backup.greedy_policy(margin=bellman.tolerance(backup) / 4)
    return ProgramSolution(occupancy, scale * multipliers, Guess(policy, backup.values))


def _greatest_values(net_outflow: Matrix, limits: Floats, margin: float, bounds: Floats) -> Floats:
    """The second program: maximise Σ h, subject to h − Ph ≤ c − g.

    With a g above the optimum no h would fit, so HiGHS's g is lowered by a `margin`.
    """
    program = {"c": -np.ones(len(bounds)), "A_ub": net_outflow, "bounds": bounds}
    try:
        return highs.linprog(**program, b_ub=limits + margin).x
    except CannotFinish:
        return highs.linprog(**program, b_ub=limits + WIDER_MARGIN * margin).x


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


def _bounds_on_values(mdp: SparseMdp, occupancy: Floats, groups: Indices) -> Floats:
    """The least and the greatest h of each state.

    Each group's most visited state has 0. A state that cannot reach one is a trap, whose h would
    rise without end. It is stopped so high that the others keep away.
    """
    bounds = np.tile([-np.inf, np.inf], (mdp.size, 1))
    if mdp.restart:
        return bounds
    most_visited_first = np.argsort(-occupancy.sum(axis=0).ravel())
    _, firsts = np.unique(groups[most_visited_first], return_index=True)
    is_reference = np.zeros(mdp.size, np.bool_)
    is_reference[most_visited_first[firsts]] = True
    bounds[is_reference] = 0
    bounds[~leads_to(mdp.any_action, is_reference), 1] = LARGEST
    return bounds
