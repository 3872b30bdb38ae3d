"""The upper bound: a controller that follows the lower bound's policy, with no friend to help.

Its nodes are some members of the set of beliefs. After each observation it goes to the node whose
features are nearest to the posterior's. That proves nothing, and need not: its cost is then found
exactly, on the chain of its nodes and the true states.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from token_envs.arrays import Floats, Ints

from ..markov.mdp import Mdp
from .candidates import Candidate, within_budgets
from .lower_bound import BeliefMdp
from .refinement import Outlook

DRAWS = 16


def follower(mdp: Mdp, bound: BeliefMdp, outlook: Outlook, n_nodes: int) -> Candidate:
    """The controller for a bound's policy, with about so many nodes at most."""
    next_members = _memory_of(outlook, n_nodes)
    n_shown = len(mdp.model.layout.possible)

    def following(probabilities: Floats) -> Candidate:
        def move(nodes: Ints, states: Ints) -> tuple[Floats, Ints]:
            levels, shown = np.divmod(mdp.model.view.indices[states], n_shown)
            members = next_members(nodes, shown)
            return probabilities[:, members, levels].T, members + 1

        return Candidate.of(mdp, move)

    plain = following(bound.probabilities)
    if not mdp.model.constrained or plain.cost <= bound.lower_bound + 1e-9 * abs(bound.lower_bound):
        return plain
    excess = bound.mdp.model.system.excess.transpose(0, 2, 1)[..., None]
    priced = within_budgets(mdp, following, bound.advantages, excess, bound.multipliers)
    return min(plain, priced, key=lambda each: each.cost)


def _memory_of(outlook: Outlook, n_nodes: int) -> Callable[[Ints, Ints], Ints]:
    """The next member, from a node and the visible fields. Node m + 1 is member m, and 0 the start.

    The last action is among those fields. If the node holds that they cannot occur, it has been led
    astray by rounding its beliefs, and goes to the most visited member that shows them.
    """
    beliefs = outlook.beliefs
    visits = outlook.visits.sum(axis=(0, 2))
    n_shown = beliefs.shows.max() + 1
    by_visits = np.argsort(visits, kind="stable")
    usual = np.zeros(n_shown, np.int64)
    usual[beliefs.shows[by_visits]] = by_visits

    # One more coordinate keeps apart whatever shows different fields.
    far = 2 * np.linalg.norm(np.ptp(outlook.features, axis=0)) + 1
    points = np.column_stack([outlook.features, far * beliefs.shows])
    kept = _representatives(points, visits, usual[np.unique(beliefs.shows)], n_nodes)
    starts = np.flatnonzero(beliefs.start)
    origins = beliefs.origins // beliefs.pomdp.n_actions
    branches = np.flatnonzero(np.isin(origins, kept))
    shows = beliefs.branches.shows[branches]
    posteriors = np.vstack(
        [points[starts], np.column_stack([outlook.means[branches], far * shows])]
    )
    _, nearest = KDTree(points[kept]).query(posteriors)

    keys = np.append(beliefs.shows[starts], (origins[branches] + 1) * n_shown + shows)
    keys, firsts = np.unique(keys, return_index=True)
    members = kept[nearest[firsts]]

    def next_members(nodes: Ints, shown: Ints) -> Ints:
        wanted = nodes * n_shown + shown
        found = keys.searchsorted(wanted).clip(max=keys.size - 1)
        return np.where(keys[found] == wanted, members[found], usual[shown])

    return next_members


def _representatives(points: Floats, visits: Floats, first: Ints, count: int) -> Ints:
    """`first`, and about so many more of the visited points, drawn as k-means|| draws its centres.

    That is in rounds, in proportion to the visits times the squared distance from those drawn so
    far (Bahmani and others, 2012).
    """
    visited = np.flatnonzero(visits > 0)
    if visited.size <= count:
        return np.union1d(first, visited)
    generator = np.random.default_rng(0)
    distances = np.full(visited.size, np.inf)
    drawn = [first]
    for _ in range(DRAWS):
        distances = np.minimum(distances, KDTree(points[drawn[-1]]).query(points[visited])[0])
        priorities = visits[visited] * distances**2 / generator.exponential(size=visited.size)
        drawn.append(visited[np.argsort(-priorities, kind="stable")[: -(-count // DRAWS)]])
    return np.unique(np.concatenate(drawn))
