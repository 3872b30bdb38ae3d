"""Join the optimal plans of the end components into one for the whole MDP.

What remains is to choose where to stay. With each component shrunk to a single *node*, no policy
can put that off for ever. So plain policy iteration finds the least expected gain at the end (de
Alfaro, 1997). A *row* is one action in one state.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from token_envs.arrays import Actions, Floats, Ints

from ...support.deadlines import check_deadline
from ..errors import SolverError
from ..markov.bellman import one_hot
from ..markov.certificate import ROUNDING, CertifiedBackup, Plan, added, rounded_down
from ..markov.elimination.factors import Factors, factorise
from ..markov.end_components import EndComponents
from ..markov.matrices import Matrix, graph_of, is_large, origins_of, take_rows
from ..markov.sparse_mdp import differences

STAY = -1
ELIMINATION_NOISE = 1e-11
REFINEMENTS = 3


def joined_plan(components: EndComponents, backup: CertifiedBackup, elsewhere: Actions) -> Plan:
    """The whole plan, from a converged backup of the components side by side.

    `elsewhere` gives the actions that do not matter.
    """
    own = Plan.of(backup.policy, backup)
    states = components.states
    actions, gain = _ways_in(components, backup.lower)

    policy: Actions = elsewhere.flatten()
    policy[states] = own.policy.ravel()
    policy[actions != STAY] = actions[actions != STAY]
    policy = policy.reshape(elsewhere.shape)
    own_costs = np.zeros(policy.size)
    own_costs[states] = own.own_costs.ravel()

    n_actions = len(own.shaped_costs)
    shaped_costs = np.where(one_hot(policy, n_actions), 0, np.inf).reshape(n_actions, -1)
    stays = actions[states] == STAY
    shaped_costs[:, states[stays]] = own.shaped_costs[:, stays, 0]

    lower_bound = rounded_down(gain + backup.problem.costs.offset)
    return Plan(
        policy=policy,
        values=None,
        shaped_costs=shaped_costs.reshape(n_actions, *policy.shape),
        own_costs=own_costs.reshape(policy.shape),
        lower_bound=lower_bound,
        upper_bound=lower_bound + float((backup.ceilings - backup.lower).max()),
        tolerance=own.tolerance,
    )


def _ways_in(components: EndComponents, gains: Floats) -> tuple[Ints, float]:
    """The action of each state that is only passed through, else `STAY`; and the expected gain."""
    mdp = components.mdp
    actions = np.full(mdp.size, STAY)
    if not np.ptp(gains):
        return actions, float(gains[0])

    nodes = components.nodes
    states = np.flatnonzero(nodes >= 0)
    to_nodes = sparse.csr_array(
        (np.ones(states.size), (states, nodes[states])), (mdp.size, nodes.max() + 1)
    )
    rows = np.flatnonzero(components.is_usable & ~components.is_staying)
    chosen, heights = _best_exits(
        take_rows(mdp.matrix, rows) @ to_nodes, nodes[rows % mdp.size], gains
    )

    # In a component that is to be left, all states make for the one that holds its exit.
    exit_actions, exit_states = np.divmod(rows[chosen[chosen != STAY]], mdp.size)
    distances = np.full(mdp.size, np.inf)
    distances[exit_states] = 0
    staying_rows = np.flatnonzero(components.is_staying)
    nearer = _nearer(take_rows(mdp.matrix, staying_rows), staying_rows % mdp.size, distances)
    actions[nearer != STAY] = staying_rows[nearer[nearer != STAY]] // mdp.size
    actions[exit_states] = exit_actions
    return actions, float(gains.min() + mdp.start.ravel()[states] @ heights[nodes[states]])


def _best_exits(matrix: Matrix, owners: Ints, gains: Floats) -> tuple[Ints, Floats]:
    """For each node its row or `STAY`, and its expected gain above the least.

    `matrix` leads from rows to nodes, and `owners` gives each row's own node.
    """
    n_nodes = matrix.shape[1]
    heights = np.full(n_nodes, np.inf)  # of staying, which only a component can
    heights[: gains.size] = gains - gains.min()
    entry_rows = origins_of(matrix)

    # Heading for the best component in reach finds the ways that only a long run of luck opens.
    _, ranks = np.unique(heights, return_inverse=True)
    chosen = _nearer(matrix, owners, np.where(heights < np.inf, ranks * n_nodes, np.inf))
    for _ in range(100 + 2 * n_nodes):
        check_deadline()
        values, noise = _expected_heights(matrix, chosen, heights)
        steps = differences(matrix, owners[entry_rows], values)
        savings = -np.bincount(entry_rows, steps + 4 * ROUNDING * abs(steps), owners.size) - noise
        savings[chosen[chosen != STAY]] = 0
        better_rows = np.flatnonzero(savings > 0)
        is_staying_better = values[0] - heights > 8 * ROUNDING * values[0] + noise
        should_stop = is_staying_better & (chosen != STAY)
        if not better_rows.size and not should_stop.any():
            return chosen, values[0]

        best_last = better_rows[np.argsort(savings[better_rows])]
        chosen[owners[best_last]] = best_last
        chosen[should_stop] = STAY
    raise SolverError("the choice between the system's separate parts did not settle")


class _Expectation(NamedTuple):
    values: Floats  # double-double
    noise: float  # how far they may be off


def _expected_heights(matrix: Matrix, chosen: Ints, heights: Floats) -> _Expectation:
    """The expected height at which each node's choices end."""
    is_moving = chosen != STAY
    values = np.zeros((2, chosen.size))
    values[0, ~is_moving] = heights[~is_moving]
    if not is_moving.any():
        return _Expectation(values, 0.0)

    rows = matrix[chosen[is_moving]]
    factors, accuracy = _factorise(rows[:, is_moving], rows @ np.where(is_moving, 0.0, 1.0))
    values[0, is_moving] = factors.solve(rows @ values[0])
    if not np.isfinite(values).all():
        raise SolverError("a policy takes over 1e300 slots to settle in one part of the system")

    # Refining shows up tiny advantages. Where settling takes very long, it only adds noise.
    greatest = float(heights[heights < np.inf].max())
    noise = accuracy * greatest
    entry_rows = origins_of(rows)
    origins = np.flatnonzero(is_moving)[entry_rows]
    for _ in range(REFINEMENTS):
        residual = np.bincount(entry_rows, differences(rows, origins, values)).astype(np.float64)
        correction = np.zeros(chosen.size)
        correction[is_moving] = factors.solve(residual)
        size = float(abs(correction).max())
        if not size < noise:
            break
        values = added(values, correction)
        noise = max(size, 1e-29 * greatest)
    return _Expectation(values, 8 * noise)


def _factorise(flows: Matrix, exits: Floats) -> tuple[Factors, float]:
    """A solver for the moving nodes, and its relative accuracy."""
    if not is_large(exits.size):
        return factorise(flows, exits, ELIMINATION_NOISE / 10), ELIMINATION_NOISE
    from .krylov.chains import TransientSystem

    system = TransientSystem(flows, exits)
    return system, max(system.accuracy or 0, ELIMINATION_NOISE)


def _nearer(matrix: Matrix, owners: Ints, distances: Floats) -> Ints:
    """For each node, a row that may take it nearer to a goal, or `STAY`.

    A goal is a node that starts with a finite distance.
    """
    n_nodes = distances.size
    goals = np.flatnonzero(distances < np.inf)
    entry_rows = origins_of(matrix)
    backwards = graph_of(matrix.indices, owners[entry_rows], n_nodes + 1)
    backwards.data[:] = 1
    check_deadline()
    # One more node leads to each goal, by an edge of that goal's distance plus 1.
    edges = np.full(goals.size, n_nodes), goals
    head_starts = sparse.csr_array((distances[goals] + 1, edges), backwards.shape)
    found = dijkstra(backwards + head_starts, indices=n_nodes)

    useful_rows = entry_rows[found[matrix.indices] < found[owners[entry_rows]]]
    chosen = np.full(n_nodes, STAY)
    chosen[owners[useful_rows]] = useful_rows
    chosen[found[:-1] == distances + 1] = STAY
    return chosen
