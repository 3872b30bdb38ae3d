"""The Markov chain of a model under a controller, from which every exact number follows.

With μ(s, a) its occupancy measure, the share of time in state s taking action a, the controller's
cost is Σ μ(s, a) c(s, a). That share is taken in the long run, with the model's discount, or over a
horizon.
"""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.episodes import EpisodeModel
from token_envs.model import Model, in_full_view

from ...policies.base import origin_of
from ...policies.baselines import greedy_actions
from ...policies.controller_table import ControllerTable
from ...policies.policy import Policy
from ...support.threads import serial_blas
from ..dispatcher import solvers
from ..errors import SolverError
from ..markov.graphs import reachable
from ..markov.long_run import PRECISE, StoppingCriterion
from ..markov.matrices import Matrix, is_large, origins_of
from ..markov.mdp import Mdp, transitions_in
from ..markov.sparse_mdp import chain_as_mdp
from .averages import Outcome, needs_only_cost, occupancy_measure, outcome_from_bounds, summarise
from .distributions import Distribution
from .gradient import policy_gradient
from .product import ControlledMdp, Product, product_of
from .values import Values, policy_values

MAX_HORIZON = 1_000_000
MAX_WORK = 10**11  # slots times transitions
COST_ACCURACY = 1e-9


class Evaluation(NamedTuple):
    """A chain's averages, with what they came from: its state occupancy, or its relative values."""

    outcome: Outcome
    state_occupancy: Floats | None = None
    values: Floats | None = None


class Chain:
    """A model under a policy or a controller. Each part is found when it is first wanted.

    The chain's own states are the *pairs* of a node and a state. If the controller's table has a
    row for each, the model's factors are kept apart, which speeds the solvers. Otherwise the pairs
    are *listed*: they are those that can be reached.

    Args:
        mdp: The model's, if it is at hand.
        probabilities: Likewise the controller's, in the planners' form.
    """

    def __init__(
        self,
        model: Model,
        controller: Policy | ControllerTable,
        horizon: int | None = None,
        *,
        mdp: Mdp | None = None,
        probabilities: Floats | None = None,
    ) -> None:
        self.model = copy.copy(model)
        vars(self.model)["parameters"] = {}  # those may not pickle
        self.horizon = horizon
        self._origin = origin_of(model)
        self._origin.pop("discount", None)  # the controller was not made for this one
        if isinstance(controller, ControllerTable):
            controller = controller.on(model.view)
        self._controller = controller
        if mdp is not None:
            self.mdp = mdp
        if probabilities is not None:
            self.probabilities = probabilities

    def evaluate(self) -> Evaluation:
        """The averages, by the quickest route that makes the cost exact."""
        if self.horizon is not None:
            return self.evaluate_precisely()
        if not self.model.system.capped:
            return self._from_bounds() or self._from_occupancy()
        try:
            return self._from_occupancy()  # which the caps need
        except SolverError:
            evaluation = self._from_bounds()
            if evaluation is None:
                raise
            return evaluation

    def evaluate_precisely(self) -> Evaluation:
        """The averages that follow from `occupancy`."""
        return Evaluation(summarise(self.model.system, self.system_occupancy), self.state_occupancy)

    @cached_property
    def state_occupancy(self) -> Floats:
        """By pair, the share of time."""
        if self.horizon is None:
            return self._long_run(PRECISE)
        if self.table.counts(self.horizon):
            by_slot = self.probabilities.reshape(
                *self.probabilities.shape[:2], -1, self.mdp.n_nodes
            )
            visits = visits_by_slot(Mdp(self.model), by_slot, self.horizon).ravel()
        else:
            visits = visits_within(self.matrix, self.start, self.horizon)
        return np.asarray(visits / visits.sum())

    def occupancies_by_slot(self, horizon: int) -> Iterator[Floats]:
        """For each slot, the probability of each state and action, in the form of `occupancy`."""
        if not self.table.counts(horizon):
            yield from map(self._occupancy_of, distributions_from(self.start, self.matrix, horizon))
            return
        by_pair = self.state_occupancy.reshape(self.probabilities.shape[1:]) * self.probabilities
        by_node = by_pair.reshape(*by_pair.shape[:2], -1, self.mdp.n_nodes)
        for slot in range(horizon):
            yield self.mdp.to_table(horizon * by_node[..., slot])

    @cached_property
    def occupancy(self) -> Floats:
        """μ(s, a), as a table of the model's states with a last axis for the actions."""
        return self._occupancy_of(self.state_occupancy)

    def _occupancy_of(self, measure: Floats) -> Floats:
        by_pair = measure.reshape(self.probabilities.shape[1:]) * self.probabilities
        if not self._is_listed:
            by_node = by_pair.reshape(*by_pair.shape[:2], -1, self.mdp.n_nodes)
            return np.asarray(self.mdp.to_table(by_node.sum(axis=-1))).clip(max=1)
        layout = self.model.state_layout
        by_action = [np.bincount(self.states, each.ravel(), layout.size) for each in by_pair]
        return np.reshape(np.transpose(by_action), (*layout.shape, -1)).clip(max=1)

    @cached_property
    def system_occupancy(self) -> Floats:
        """The same by system state and action, summed over the buckets' levels."""
        by_level = self.occupancy.reshape(-1, *self.model.system.cost.shape)
        return np.asarray(by_level.sum(axis=0))

    @cached_property
    def values(self) -> Values:
        """The controller's own values."""
        return policy_values(self.model, self._memoryless("values"), self.horizon)

    @cached_property
    def policy(self) -> Policy:
        """The controller's table. With memory it is μ(s, a) / μ(s).

        Where μ(s) is 0, it is then greedy; or if the memory counts the slots, as in the first.
        """
        layout = self.model.state_layout
        if self.model.system.hidden:
            return self._policy_by_observation()
        if self.table.has_memory:
            table = np.eye(len(layout.actions))[greedy_actions(layout)]
            if self.horizon and self.table.counts(self.horizon):
                table = self.table.probabilities[: layout.size].reshape(table.shape).copy()
            totals = self.occupancy.sum(axis=-1, keepdims=True)
            np.divide(self.occupancy, totals, out=table, where=totals > 0)
        else:
            table = self.table.probabilities.reshape(*layout.shape, -1)
        policy = Policy(self.model.layout, self.model.view.shown(table), self._origin)
        return policy._within(self.mdp.reachable)

    def _policy_by_observation(self) -> Policy:
        layout, view = self.model.layout, self.model.view
        table = np.eye(len(layout.actions))[greedy_actions(layout)]
        if not self.table.has_memory:
            with suppress(ValueError):  # it reads a hidden field
                table = view.shown(self.table.probabilities.reshape(*view.states.shape, -1))
                return Policy(layout, table, self._origin)._within(self.mdp.shown_reachable)
        occupancy = view.by_observation(self.occupancy)
        totals = occupancy.sum(axis=-1, keepdims=True)
        np.divide(occupancy, totals, out=table, where=totals > 0)
        return Policy(layout, table, self._origin)._within(self.mdp.shown_reachable)

    def gradient(self, cost: Floats | None = None) -> Floats:
        """That of the long-run average cost in π(a | s), in the shape of `occupancy`.

        Another `cost`, by system state and action, takes the place of the system's.
        """
        cost = self.mdp.cost if cost is None else cost
        probabilities = self.mdp.from_table(self._memoryless("gradients"))
        return np.asarray(self.mdp.to_table(policy_gradient(self.mdp, probabilities, cost)))

    def pairs_in(self, system_states: Ints) -> tuple[Ints, Ints]:
        """The pairs in some system states, which must rise; and each one's position among those."""
        if self._is_listed:
            pairs = np.flatnonzero(np.isin(self._system_states, system_states))
            return pairs, system_states.searchsorted(self._system_states[pairs])
        n_levels = self.mdp.shape[1]
        pairs = np.add.outer(system_states * n_levels, np.arange(n_levels)).ravel()
        return pairs, np.arange(system_states.size).repeat(n_levels)

    def rows_from(self, system_states: Ints) -> Matrix:
        """The rows of `matrix` for those pairs. The rest need not be built."""
        if self._is_listed or "matrix" in vars(self) or self.mdp.shape[1] == 1:
            pairs, _ = self.pairs_in(system_states)
            return self.matrix[pairs]
        return self.mdp.chain_from(system_states, self.probabilities)

    def under(self, discount: float) -> "Chain":
        """The same chain with restarts. Its pairs are numbered as these are."""
        return Chain(replace(self.model, discount=discount), self.table)

    def forget_matrices(self) -> None:
        """Free what is large and can be built again. A result keeps its chain for a long time."""
        for name in (
            "mdp",
            "table",
            "probabilities",
            "matrix",
            "start",
            "costs",
            "rows",
            "_product",
        ):
            vars(self).pop(name, None)

    @cached_property
    def mdp(self) -> Mdp:
        """The model in the planners' form, with any memory unless the pairs are listed."""
        if not self.table.has_memory or self._is_listed:
            return Mdp(self.model)
        return ControlledMdp(self.model, self.table)

    @cached_property
    def table(self) -> ControllerTable:
        """The controller, by state."""
        if isinstance(self._controller, Policy):
            return ControllerTable.memoryless(
                self.model.view.by_state(self._controller.probabilities)
            )
        return self._controller

    @cached_property
    def rows(self) -> Ints:
        """Each pair's row in `table`."""
        if self._is_listed:
            return self._product.rows
        return np.arange(self.mdp.size).reshape(self.mdp.n_nodes, -1, self.mdp.shape[0]).T.ravel()

    @property
    def states(self) -> Ints:
        """Each pair's state, by its index."""
        return self.table.states[self.rows]

    @cached_property
    def probabilities(self) -> Floats:
        """π, by action and then by pair, in the two axes of the planners."""
        if self._is_listed:
            return np.asarray(self.table.probabilities[self.rows].T[..., None])
        return self.mdp.from_table(self.table.probabilities)

    @cached_property
    def matrix(self) -> Matrix:
        """The transitions between pairs: discounted, and without the restart."""
        return self._product.matrix if self._is_listed else self.mdp.chain(self.probabilities)

    @cached_property
    def start(self) -> Floats:
        """By pair, the start distribution."""
        return self._product.start if self._is_listed else self.mdp.start.ravel()

    @cached_property
    def costs(self) -> Floats:
        """By pair, the expected cost of a slot."""
        cost = self.mdp.cost[self._system_states]
        return np.ravel(np.einsum("asl,sa->sl", self.probabilities, cost))

    @property
    def is_reached(self) -> Bools:
        """By pair, whether the start leads there."""
        return reachable(self.matrix, self.start > 0)

    @property
    def _is_listed(self) -> bool:
        return isinstance(self._controller, ControllerTable) and self._controller.pairs is not None

    @cached_property
    def _product(self) -> Product:
        return product_of(self.mdp.explicit, self.table, self.mdp.numbers_of(self.table.states))

    @property
    def _system_states(self) -> Ints:
        """Along the planners' first axis."""
        n_system_states = self.model.system.size
        return self.states % n_system_states if self._is_listed else np.arange(n_system_states)

    @serial_blas()
    def _from_bounds(self) -> Evaluation | None:
        """The chain is an MDP with one action, whose gain bounds meet at its cost."""
        if not (is_large(self.mdp.size) and needs_only_cost(self.mdp)):
            return None
        as_mdp = chain_as_mdp(self.matrix, self.start, self.mdp.restart)
        plan = solvers.planner_on(lambda: as_mdp, may_mix_quickly=True).plan(self.costs[:, None])
        outcome = outcome_from_bounds(self.mdp, plan)
        return None if outcome is None else Evaluation(outcome, values=plan.values)

    @serial_blas()
    def _from_occupancy(self) -> Evaluation:
        cost = self.mdp.cost
        weights = cost[self._system_states].max(axis=1, keepdims=True) - cost.min()
        state_occupancy = self._long_run(StoppingCriterion(COST_ACCURACY, weights))
        outcome = summarise(self.model.system, self._by_system_state(state_occupancy))
        return Evaluation(outcome, state_occupancy)

    @serial_blas()
    def _long_run(self, criterion: StoppingCriterion) -> Floats:
        if not self._is_listed:
            return solvers.long_run(self.mdp, self.probabilities, criterion).ravel()
        criterion = criterion.flattened(self.probabilities.shape[1:])
        solver = solvers.chain_solver(criterion, may_mix_quickly=self.model.system.age is None)
        return solver.long_run(self.matrix, self.start, self.mdp.restart)

    def _by_system_state(self, state_occupancy: Floats) -> Floats:
        shape = self.probabilities.shape[1:]
        by_first_axis = occupancy_measure(state_occupancy.reshape(shape), self.probabilities)
        system_states = self._system_states
        size = self.model.system.size
        return np.column_stack([np.bincount(system_states, each, size) for each in by_first_axis.T])

    def _memoryless(self, what: str) -> Floats:
        if self.table.has_memory:
            raise ValueError(
                f"the {what} of an agent with memory, such as the counters of uniform, depend on "
                "that memory, which is not in the observation"
            )
        return self.table.probabilities


def distributions_from(start: Floats, matrix: Matrix, horizon: int) -> Iterator[Floats]:
    """start, start P, start P², and so on: one for each slot of the horizon."""
    backwards = matrix.T
    distribution = start
    for _ in range(horizon):
        yield distribution
        distribution = backwards @ distribution


def visits_within(matrix: Matrix, start: Floats, horizon: int) -> Floats:
    """start (I + P + P² + …), with one term for each slot of the horizon."""
    return sum(distributions_from(start, matrix, horizon), np.zeros(start.size))


def visits_in_passing(matrix: Matrix, start: Floats, horizon: int) -> Floats:
    """The same where each slot meets only a few of the states, as when they hold the slot."""
    visits = np.zeros(start.size)
    states = np.flatnonzero(start)
    masses = start[states]
    for _ in range(horizon):
        visits[states] += masses
        rows = matrix[states]
        states, places = np.unique(rows.indices, return_inverse=True)
        masses = np.asarray(np.bincount(places, rows.data * masses[origins_of(rows)]), np.float64)
    return visits


def visits_by_slot(mdp: Mdp, probabilities: Floats, horizon: int) -> Floats:
    """The distribution of the state in each slot, under a policy for each. The slot is last.

    This takes a horizon's worth less work than the chain on pairs of a slot and a state would.
    """
    backwards = mdp.explicit.matrix.T
    visits = np.zeros(probabilities.shape[1:])
    distribution = mdp.start
    for slot in range(horizon):
        visits[..., slot] = distribution
        flows = distribution * probabilities[..., slot]
        distribution = (backwards @ flows.ravel()).reshape(mdp.shape)
    return visits


def checked_horizon(model: Model, horizon: int) -> int:
    """Refuse a horizon that is no whole number of slots, or is too long for this model."""
    longest = min(MAX_HORIZON, MAX_WORK // transitions_in(model))
    return checks.integer("horizon", horizon, 1, longest)


class Exact:
    """A result that knows its policy's chain.

    That is kept in a slot, so that `vars` and `asdict` of a score still give plain numbers.
    """

    __slots__ = ("_chain",)
    _chain: Chain
    _ALSO_SHOWN = ("episode_return",)

    @property
    def episode_return(self) -> float | None:
        """The expected total reward: over the horizon, or with the discount. Else None.

        It is a reward, so more is better. Termination ends the sum.
        """
        chain = self._chain
        if chain.horizon is None and chain.model.discount == 1:
            return None
        slots = chain.horizon or 1 / (1 - chain.model.discount)
        return 0.0 - float(vars(self)["cost"]) * slots

    def distribution(self, field: str | None = None) -> Distribution:
        """The exact long-run distribution of a field, hidden or not, or of a bucket's level.

        Args:
            field: Its name. By default, the age.

        Returns:
            Its `values` and `probabilities`, with `mean`, `tail` and `quantile`.

        Raises:
            ValueError: If there is no such field.
        """
        model = in_full_view(self._chain.model)
        layout = model.layout
        name = checks.choice("field", field or layout.age, layout.fields)
        others = tuple(axis for axis, other in enumerate(layout.fields) if other != name)
        occupancy = model.view.by_observation(self._chain.occupancy)
        if isinstance(model, EpisodeModel):
            occupancy = occupancy / occupancy.sum()  # the slots before the episode ends
        probabilities = occupancy.sum(axis=(*others, -1)).clip(max=1)
        return Distribution(np.array(layout.fields[name]), probabilities)

    def _with_chain(self, chain: Chain) -> Self:
        chain.forget_matrices()
        object.__setattr__(self, "_chain", chain)
        return self

    def __setstate__(self, state: Any) -> None:
        """For pickle and copy, since the results are frozen."""
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)
