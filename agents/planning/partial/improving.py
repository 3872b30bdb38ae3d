"""Policy iteration on a controller of a given size (Hansen, 1998; Pajarinen and Peltonen, 2011).

Let h(n, s) be the controller's values from the node n and the true state s, and μ(n, s) its visits.
An *entry* is a node and an observation o. Were it to take the action a and lead to the node n', the
cost would change to first order by the change in

    G(n, o, a, n') = Σ μ(n, s) [ c(s, a) + Σ P(s' | s, a) h(n', s') ],     over the s that show o.

Each entry takes the a and n' of least G. That also moves the visits, so a step is kept only if the
cost does fall. This finds a local optimum. The same G says which node is least missed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from token_envs.arrays import Bools, Floats, Ints

from ...policies.controller_table import ControllerTable
from ...support.deadlines import check_deadline
from ..markov.matrices import Matrix, csr, origins_of, submatrix
from ..markov.mdp import Mdp
from ..methods.rvia import DAMPING
from ..optimum.values import lagrangian_cost
from .candidates import Candidate, within_budgets
from .merging import completed

MOST_ENTRIES = 30_000_000  # of G, and of the action values behind it
NODES_TO_BEGIN_WITH = 24
DROPS_TRIED = 4
MOST_STEPS = 10
NO_GAIN = 1e-5  # of the cost
ASTRAY = 1e-6  # the weight of states that it comes to only by a slip
# h and μ only guide the search, so they are found roughly.
MOST_SWEEPS = 1000
SWEEPS_TO_A_LOOK = 20
SETTLED = 1e-5


def with_fewer_nodes(
    mdp: Mdp, known: Mapping[int, Candidate], n_nodes: int, multipliers: Floats
) -> Iterator[Candidate]:
    """Controllers of at most so many nodes, from some `known` ones, which are by their sizes."""
    setting = _Setting(mdp, multipliers)
    layout = mdp.model.layout
    limits = n_nodes, max(2 * n_nodes, NODES_TO_BEGIN_WITH)
    for size in sorted({max([min(known), *(n for n in known if n <= most)]) for most in limits}):
        if size * max(size * layout.masks.size, setting.costs.size) > MOST_ENTRIES:
            return
        controller = _Valued(setting, completed(known[size].table, layout)).improved()
        while controller.table.n_nodes > n_nodes:
            controller = controller.pruned(n_nodes).improved()
        yield controller.candidate(mdp)


class _Setting:
    """A model on the states that can be reached, with its budgets priced by `multipliers`.

    Attributes:
        shows: By state, the index of its observation.
        transitions: Discounted, with one block of rows for each action.
        is_allowed, costs: By action and state.
    """

    def __init__(self, mdp: Mdp, multipliers: Floats) -> None:
        states = np.flatnonzero(mdp.can_be_reached)
        system_states, levels = np.divmod(states, mdp.shape[1])
        rows = np.add.outer(np.arange(mdp.n_actions) * mdp.size, states).ravel()
        self.model = mdp.model
        self.multipliers = multipliers
        self.shows = mdp.model.view.indices[levels * mdp.shape[0] + system_states]
        self.start = mdp.start.ravel()[states]
        self.transitions = submatrix(mdp.explicit.matrix, rows, states)
        self.is_allowed = mdp.choices.reshape(mdp.n_actions, -1)[:, states]
        self.costs = lagrangian_cost(mdp.model, multipliers)[system_states].T


class _Valued:
    """A table by observation with a row for every pair, and its h and μ by node and state."""

    def __init__(
        self, setting: _Setting, table: ControllerTable, similar: "_Valued | None" = None
    ) -> None:
        self.setting = setting
        self.table = table
        self._rows = np.add.outer(np.arange(table.n_nodes) * table.n_states, setting.shows)
        self._next_nodes = np.asarray(table.next_nodes)[self._rows]
        probabilities = table.probabilities[self._rows]
        chain = self._chain_under(probabilities)
        backwards = chain.T.tocsr()
        costs = np.einsum("nsa,as->ns", probabilities, setting.costs).ravel()
        start = np.pad(setting.start, (0, costs.size - setting.start.size))
        restarts = (1 - setting.model.discount) * start
        scale = np.ptp(setting.costs) or 1.0

        values = np.zeros(costs.size) if similar is None else similar.values.flatten()
        visits = start if similar is None else similar.visits.flatten()
        for sweep in range(1, MOST_SWEEPS + 1):
            change = costs + chain @ values + restarts @ values - values
            self.cost = float(visits @ change)
            flow = backwards @ visits + restarts - visits
            if sweep % SWEEPS_TO_A_LOOK == 0:
                check_deadline()
                if abs(flow).sum() + visits @ abs(change - self.cost) / scale < SETTLED:
                    break
            values += DAMPING * (change - self.cost)
            visits += DAMPING * flow
        self.values: Floats = values.reshape(self._rows.shape)
        self.visits: Floats = visits.reshape(self._rows.shape)

    def candidate(self, mdp: Mdp) -> Candidate:
        """With its exact cost. Without buckets, it is first made to meet the budgets."""
        model = mdp.model
        if not model.constrained:
            return Candidate.of_table(mdp, self.table)
        by_observation = model.system.excess[:, model._examples].transpose(0, 2, 1)
        excess = np.tile(by_observation, self.table.n_nodes)
        return within_budgets(
            mdp,
            lambda chosen: Candidate.of_table(mdp, replace(self.table, probabilities=chosen.T)),
            self._advantages,
            excess,
            self.setting.multipliers,
        )

    def pruned(self, n_nodes: int) -> "_Valued":
        """Without some of the nodes that are least missed, on the way down to so many.

        G may send an entry back along a count, which then never ends. So skipping is tried too.
        """
        order = np.argsort(self._losses_without, kind="stable")
        n_dropped = min(order.size - n_nodes, order.size // 8)
        drops = (
            [order[:n_dropped]] if order.size > NODES_TO_BEGIN_WITH else order[:DROPS_TRIED, None]
        )
        trials = [self._without(nodes, skips) for nodes in drops for skips in (False, True)]
        return min(trials, key=lambda each: each.cost)

    def improved(self) -> "_Valued":
        """Steps of policy iteration. One that fails is tried again on the best quarter of it."""
        controller = self
        for _ in range(MOST_STEPS):
            gains, best = controller._best_entries(np.ones(controller.table.n_nodes, np.bool_))
            least_gain = NO_GAIN * abs(controller.cost)
            changes = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
            while changes.size:
                trial = _Valued(self.setting, _taking(controller.table, best, changes), controller)
                if trial.cost < controller.cost + least_gain / 100:
                    break
                changes = changes[: np.count_nonzero(gains[changes] > least_gain) // 4]
            else:
                return controller
            if trial.cost > controller.cost - least_gain:
                return trial
            controller = trial
        return controller

    @property
    def _advantages(self) -> Floats:
        """By action and entry: G at the entry's own next node, for each visit to the entry."""
        own = self._entry_values[np.arange(self._weights.size), :, self.table.next_nodes].T
        return np.asarray((own - own.min(axis=0)) / np.where(self._weights, self._weights, 1))

    @property
    def _losses_without(self) -> Floats:
        """By node, the first-order loss if each entry that leads there took its next best."""
        next_nodes = np.asarray(self.table.next_nodes)
        entries = np.arange(next_nodes.size)
        by_node = self._entry_values.min(axis=1)
        own = by_node[entries, next_nodes]
        by_node[entries, next_nodes] = np.inf
        return np.asarray(np.bincount(next_nodes, by_node.min(axis=1) - own, self.table.n_nodes))

    def _without(self, nodes: Ints, skips: bool) -> "_Valued":
        """An entry that led to one of some nodes takes its next best, or `skips` to the usual next.

        The controller starts in the best node that is left.
        """
        table = self.table
        is_kept = ~np.isin(np.arange(table.n_nodes), nodes)
        _, best = self._best_entries(is_kept)
        next_nodes = np.asarray(table.next_nodes)
        if skips:
            moving_on = self._weights * (next_nodes != table.nodes)
            usual = moving_on.reshape(table.n_nodes, -1).argmax(axis=1)
            after = next_nodes.reshape(table.n_nodes, -1)[np.arange(table.n_nodes), usual]
            next_nodes = np.where(is_kept[next_nodes], next_nodes, after[next_nodes])
        table = _taking(replace(table, next_nodes=next_nodes), best, ~is_kept[next_nodes])

        kept = np.flatnonzero(is_kept)
        kept = kept[np.argsort(self.values[kept] @ self.setting.start, kind="stable")]
        numbers = np.zeros(is_kept.size, np.int64)
        numbers[kept] = np.arange(kept.size)
        rows = np.add.outer(kept * table.n_states, np.arange(table.n_states)).ravel()
        next_nodes = numbers[np.asarray(table.next_nodes)[rows]]
        smaller = ControllerTable(table.probabilities[rows], table.n_states, next_nodes)
        return _Valued(self.setting, smaller)

    def _chain_under(self, probabilities: Floats) -> Matrix:
        """The transitions between all pairs, from probabilities by node, state and action."""
        n_nodes, n_states, n_actions = probabilities.shape
        pairs, actions = np.nonzero(probabilities.reshape(-1, n_actions))
        weights = probabilities.reshape(-1, n_actions)[pairs, actions]
        bounds = pairs.searchsorted(np.arange(n_nodes * n_states + 1))
        mixing = csr(weights, actions * n_states + pairs % n_states, bounds, n_actions * n_states)
        moves = mixing @ self.setting.transitions
        targets = moves.indices + n_states * self._next_nodes.ravel()[origins_of(moves)]
        return csr(moves.data, targets, moves.indptr, n_nodes * n_states)

    @cached_property
    def _wider_visits(self) -> Floats:
        """An entry that is never visited needs a belief too, since a change may lead there."""
        any_action = np.tile(self.setting.is_allowed.T, (self.table.n_nodes, 1, 1))
        slips = self.visits.ravel() @ self._chain_under(any_action.astype(np.float64))
        slips = slips.reshape(self.visits.shape)
        anywhere = slips.mean(axis=0) + ASTRAY / slips.size
        return np.asarray(self.visits + ASTRAY * slips + ASTRAY**2 * anywhere)

    @cached_property
    def _weights(self) -> Floats:
        """By entry, its visits."""
        n_entries = len(self.table.probabilities)
        return np.asarray(np.bincount(self._rows.ravel(), self._wider_visits.ravel(), n_entries))

    @cached_property
    def _entry_values(self) -> Floats:
        """G, by entry, action and next node. It is infinite where the action is masked."""
        setting = self.setting
        n_nodes, n_states = self._rows.shape
        expected = (setting.transitions @ self.values.T).reshape(-1, n_states, n_nodes)
        action_values = np.moveaxis(setting.costs[..., None] + expected, 1, 0)
        layout = setting.model.layout
        values = np.zeros((n_nodes, layout.size, *action_values.shape[1:]))
        order = np.argsort(setting.shows, kind="stable")
        for states in np.split(order, np.flatnonzero(np.diff(setting.shows[order])) + 1):
            weights = self._wider_visits[:, states]
            values[:, setting.shows[states[0]]] = np.tensordot(weights, action_values[states], 1)
        values[:, ~layout.masks.reshape(layout.size, -1)] = np.inf
        return values.reshape(-1, *values.shape[2:])

    def _best_entries(self, is_kept: Bools) -> tuple[Floats, Ints]:
        """By entry: what its best choice gains, and that choice as action × nodes + next node."""
        values = np.where(is_kept, self._entry_values, np.inf).reshape(self._weights.size, -1)
        own = np.einsum("ea,ae->e", self.table.probabilities, np.nan_to_num(self._advantages))
        entries = np.arange(own.size)
        at_own_node = self._entry_values[entries, :, self.table.next_nodes].min(axis=1)
        gains = own * self._weights + at_own_node - values.min(axis=1)
        is_rounding = gains <= NO_GAIN * abs(self.cost) * self._weights
        return np.where(is_rounding, 0, gains), values.argmin(axis=1)


def _taking(table: ControllerTable, choices: Ints, entries: Ints | Bools) -> ControllerTable:
    """The table in which some entries make their choices."""
    probabilities = table.probabilities.copy()
    next_nodes = np.array(table.next_nodes)
    actions, next_nodes[entries] = np.divmod(choices[entries], table.n_nodes)
    probabilities[entries] = np.eye(probabilities.shape[1])[actions]
    return ControllerTable(probabilities, table.n_states, next_nodes)
