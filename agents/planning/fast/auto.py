"""The solvers behind "auto". Its planner runs the fast methods until the gain bounds meet.

Most problems have one optimal gain for all states, and bounds over all of them prove it. If those
stop closing, the problem is split into its end components, which each have one.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ..errors import SolverError
from ..markov.bellman import LOOSE_RTOL, RTOL, BellmanOperator, Costs, rtol_for
from ..markov.certificate import CertifiedBackup, Guess, Plan, PlanningProblem, rounded_down
from ..markov.end_components import EndComponents
from ..markov.graphs import closed_components
from ..markov.linear_solver import DirectSolver, LinearSolver
from ..markov.long_run import PRECISE, ChainSolver, StoppingCriterion
from ..markov.matrices import WORTH_ITERATING, is_large
from ..markov.mdp import Mdp
from ..markov.sparse_mdp import SparseMdp
from ..methods.progress import Progress
from ..methods.solvers import Orderings, SharedSolver, Solvers
from ..methods.textbook import Planner
from .multichain import joined_plan
from .newton import newton_steps
from .selection import (
    IteratingChainSolver,
    SweepsOrExplicit,
    explicit_solver_for,
    long_run_by_sweeps,
    solver_for,
    suits_sweeps,
)
from .value_iteration import value_iteration
from .warm_start import rough_backup, warm_start

# Steps in which the span must halve. Splitting gives up a structured solver, so that waits longer.
PATIENCE = 20
LONG_PATIENCE = 60
MAX_STEPS = 300  # and two more for each state, since a change may pass through ties one by one
# A known lower bound ends the search once the span is within so many tolerances.
LEEWAY = 1e4
# Bounds that are this near give the cost by themselves, with no need for the occupancy.
SHARP_RTOL = RTOL / 4


class FastSolvers(Solvers):
    """Chooses each solver by the model's size and structure. `Solvers` describes the methods."""

    def planner(self, mdp: Mdp) -> Planner:
        if suits_sweeps(mdp):
            return FastPlanner(lambda: mdp.explicit, solver_for(mdp))
        # An age takes many slots to pass, so it mixes slowly.
        return FastPlanner(lambda: mdp.explicit, may_mix_quickly=mdp.model.system.age is None)

    def planner_on(
        self,
        explicit: Callable[[], SparseMdp],
        structured: LinearSolver | None = None,
        *,
        may_mix_quickly: bool = False,
    ) -> Planner:
        return FastPlanner(explicit, structured, may_mix_quickly=may_mix_quickly)

    def warm_start(self, mdp: Mdp) -> Guess | None:
        return warm_start(mdp) if is_large(mdp.size) else None

    def rough_backup(self, mdp: Mdp) -> CertifiedBackup | None:
        return rough_backup(mdp)

    def linear_solver(self, mdp: Mdp) -> LinearSolver:
        return SweepsOrExplicit(mdp) if suits_sweeps(mdp) else solver_for(mdp)

    def shared_solver(self, mdp: SparseMdp, orderings: Orderings) -> SharedSolver | None:
        from .explicit import SharedOrderingSolver

        return SharedOrderingSolver.among(mdp, orderings)

    def chain_solver(
        self, criterion: StoppingCriterion = PRECISE, may_mix_quickly: bool = True
    ) -> ChainSolver:
        return IteratingChainSolver(criterion, may_mix_quickly)

    def long_run(
        self,
        mdp: Mdp,
        probabilities: Floats,
        criterion: StoppingCriterion = PRECISE,
        structured: LinearSolver | None = None,
    ) -> Floats:
        if suits_sweeps(mdp):
            occupancy = long_run_by_sweeps(mdp, probabilities, criterion, structured)
            if occupancy is not None:
                return occupancy
        return super().long_run(mdp, probabilities, criterion)


class FastPlanner:
    """A `Planner`, with the arguments of `Solvers.planner_on`."""

    def __init__(
        self,
        explicit: Callable[[], SparseMdp],
        structured: LinearSolver | None = None,
        *,
        may_mix_quickly: bool = False,
    ) -> None:
        self._explicit = explicit
        self.structured = structured
        self._tries_value_iteration = may_mix_quickly and explicit().size >= WORTH_ITERATING
        self._may_be_a_maze = self._tries_value_iteration

    @cached_property
    def solver(self) -> LinearSolver:
        """The linear solver for Newton steps."""
        return self.structured or explicit_solver_for(self._explicit())

    def plan(
        self,
        cost: Floats,
        guess: Guess | None = None,
        progress: Progress | None = None,
        floor: float = -math.inf,
    ) -> Plan:
        """See `Planner`.

        A policy that meets `floor` is optimal, and is taken once it is nearly right even in the
        states that it hardly visits.
        """
        progress = progress or Progress()
        costs = Costs(cost)
        backup, _, has_converged = self._seek_one_gain(costs, guess, progress, floor)
        if has_converged:
            return Plan.of(backup.policy, backup)
        if _meets_floor(backup, floor):
            return replace(Plan.of(backup.policy, backup), lower_bound=floor)
        return self._plan_in_parts(cost, backup, progress)

    def optimal_backup(
        self, cost: Floats, guess: Guess | None, rtol: float | None
    ) -> CertifiedBackup | None:
        """See `Planner`."""
        stage = self._seek_one_gain(Costs(cost), guess, Progress(), is_patient=True, rtol=rtol)
        return stage.backup if stage.has_converged else None

    def _seek_one_gain(
        self,
        costs: Costs,
        guess: Guess | None,
        progress: Progress,
        floor: float = -math.inf,
        *,
        is_patient: bool = False,
        rtol: float | None = None,
    ) -> "Stage":
        """Seek one gain for all states, until the bounds meet, reach `floor` or stop closing.

        A caller that cannot split the problem afterwards `is_patient`. `rtol` is that of
        `Costs.tolerance`, and by default suits the size.
        """
        if self._tries_value_iteration:
            mdp = self._explicit()
            bellman = BellmanOperator(mdp, costs, SHARP_RTOL)
            result = value_iteration(bellman, progress.without_limit())
            if result.has_converged:
                problem = PlanningProblem(DirectSolver(mdp), costs, SHARP_RTOL)
                backup = CertifiedBackup.at(problem, result.guess.values)
                if backup.is_within(RTOL):
                    return Stage(backup, stalled_steps=0, has_converged=True)
            self._tries_value_iteration = False
            guess = guess or Guess(result.guess.policy)

        problem = PlanningProblem(self.solver, costs, rtol or self._rtol())
        is_explicit = self.structured is None
        size = self.solver.choices[0].size
        if is_explicit and is_large(size) and _gains_must_differ(self._explicit(), costs):
            return Stage(CertifiedBackup.at(problem, None), stalled_steps=0, has_converged=False)

        patience = PATIENCE if is_explicit and not is_patient else LONG_PATIENCE
        for stage in _stages(problem, guess, self._matrices_to_look_ahead()):
            backup = stage.backup
            lower = rounded_down(backup.lower.item() + costs.offset)
            if progress.is_watched:
                progress.report(lower, backup.ceilings.item() + costs.offset, backup.policy)
            if stage.has_converged or _meets_floor(backup, floor):
                break
            progress.count()
            if stage.stalled_steps == patience:
                break
        return stage

    def _plan_in_parts(self, cost: Floats, whole: CertifiedBackup, progress: Progress) -> Plan:
        mdp = self._explicit()
        if mdp.restart:  # every state leads to the start, so there is only one part
            backup = _converge(mdp, Costs(cost), progress)
            return Plan.of(backup.policy, backup)
        components = EndComponents(mdp)
        own_costs = Costs(cost[components.states // mdp.shape[1]])
        backup = _converge(components.side_by_side(), own_costs, progress)
        return joined_plan(components, backup, elsewhere=whole.policy)

    def _rtol(self) -> float:
        if self.structured is not None:
            return rtol_for(self.structured.choices[0].size)
        return _explicit_rtol(self._explicit())

    def _matrices_to_look_ahead(self) -> SparseMdp | None:
        if not self._may_be_a_maze or len(self._explicit().choices) == 1:
            return None
        return self._explicit()


class Stage(NamedTuple):
    """A backup, the steps since the span last halved, and whether the backup will do."""

    backup: CertifiedBackup
    stalled_steps: int
    has_converged: bool


def _stages(
    problem: PlanningProblem, guess: Guess | None, explicit: SparseMdp | None
) -> Iterator[Stage]:
    """The tolerance is far inside the promise. A backup that is near will do if none is better."""
    stalled_steps = 0
    span_to_halve = math.inf
    near = None
    most_steps = MAX_STEPS + 2 * problem.solver.choices[0].size
    for backup, _ in islice(newton_steps(problem, guess, explicit), most_steps):
        stalled_steps += 1
        if backup.span < span_to_halve / 2:
            stalled_steps = 0
            span_to_halve = backup.span
        if backup.is_within(LOOSE_RTOL):
            near = backup
        if near is not None and stalled_steps > 2:
            yield Stage(near, stalled_steps, has_converged=True)
        yield Stage(backup, stalled_steps, backup.is_within(problem.rtol))


def _converge(mdp: SparseMdp, costs: Costs, progress: Progress) -> CertifiedBackup:
    """Close the gain bounds of an MDP that has one optimal gain in each of its parts."""
    problem = PlanningProblem(explicit_solver_for(mdp), costs, _explicit_rtol(mdp))
    for stage in _stages(problem, None, mdp if mdp.size >= WORTH_ITERATING else None):
        progress.report(rounded_down(float(stage.backup.lower.min()) + costs.offset))
        if stage.has_converged:
            return stage.backup
        progress.count()
    raise SolverError(f"the planner did not converge in {progress.iterations:,} iterations")


def _explicit_rtol(mdp: SparseMdp) -> float:
    return SHARP_RTOL if is_large(mdp.size) else RTOL


def _meets_floor(backup: CertifiedBackup, floor: float) -> bool:
    tolerance = backup.tolerances.item()
    ceiling = backup.upper.item() + backup.problem.costs.offset
    return ceiling - floor <= tolerance and backup.span <= LEEWAY * tolerance


def _gains_must_differ(mdp: SparseMdp, costs: Costs) -> bool:
    """Whether one set of states that nothing leaves is dearer throughout than another."""
    if mdp.restart:
        return False
    labels = mdp.components(mdp.choices)
    is_closed = closed_components(mdp.any_action, labels)
    if is_closed.sum() == 1:
        return False
    least_by_state = np.where(mdp.choices, costs.table, np.inf).min(axis=0).ravel()
    # A set's optimal gain lies within the range of its states' least costs.
    lowest = np.full(is_closed.size, np.inf)
    highest = np.full(is_closed.size, -np.inf)
    np.minimum.at(lowest, labels, least_by_state)
    np.maximum.at(highest, labels, least_by_state)
    return bool(lowest[is_closed].max() > highest[is_closed].min())
