"""Refine a set of beliefs until the bounds on the optimum meet.

    repeat
        lower  ←  the optimum of the MDP on the set                 `lower_bound.py`
        upper  ←  the exact cost of a controller that follows it    `controllers.py`
        add the posteriors to which that optimum's policy leads     `refinement.py`

Both bounds are true after every round, so the loop may be stopped at any time. The clock decides
only when it stops, and never what a round does.
"""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from token_envs import checks
from token_envs.model import Model

from ...policies.base import MAX_STATES, check_size, origin_of
from ...policies.baselines import greedy_actions
from ...policies.controller_table import ControllerTable
from ...support.caveats import FIGURE, Caveat, as_percent
from ...support.deadlines import Deadline, TimeUp
from ...support.progress import working
from ...support.threads import serial_blas
from ..chains.averages import relative_gap
from ..chains.caveats import with_cap_bias
from ..chains.chain import Chain
from ..chains.product import TooManyPairs, reached_pairs
from ..constrained.stationary import ON_AVERAGE
from ..errors import SolverError
from ..markov.bellman import RTOL, Costs, promised
from ..markov.mdp import Mdp, transitions_in
from .beliefs import BeliefSet, Pomdp
from .candidates import Candidate, move_of, overspends_in_a_class
from .controllers import follower
from .improving import with_fewer_nodes
from .lower_bound import BeliefMdp, mixtures_of, solve_on
from .merging import as_controller, by_observation, merged
from .refinement import Outlook
from .solution import METHOD, TOLERANCE, Limits, PartialSolution, Relaxation, Round

USUAL_BELIEFS = 20_000
MOST_BELIEFS = 200_000
# Of the MDP on the beliefs, for the sake of memory.
MOST_STATES = 800_000
MOST_TRANSITIONS = 20_000_000
MOST_PROBABILITIES = 15_000_000  # in the next state's distributions, of all beliefs and actions

GROWTH = 0.25
FEWEST_ADDED = 20
FEWEST_NODES = 200
STATES_TO_A_BELIEF = 4  # in a controller's chain, which is so about as much work as the bound


def solve_hidden(model: Model, limits: Limits, progress: bool | None) -> PartialSolution:
    """The best controller that is found within the limits, and a lower bound."""
    check_size(model.state_layout.size)
    tolerance = TOLERANCE if limits.tolerance is None else limits.tolerance
    seconds, max_nodes = limits.time_limit, limits.max_nodes
    if seconds is not None:
        seconds = checks.positive("time_limit", seconds)
    max_beliefs = limits.max_beliefs or (USUAL_BELIEFS if seconds is None else MOST_BELIEFS)
    whole = Deadline(seconds)
    refining = Deadline(seconds / 2) if seconds and max_nodes else whole

    with serial_blas():
        search = _Search(model)
        with working(search.describe, progress):
            try:
                reason = refining.run(lambda: search.refine(tolerance, max_beliefs))
            except TimeUp:
                reason = f"the time limit of {seconds:g} s came first; raise time_limit"
            except SolverError as error:
                reason = f"{error}"
            best = chosen = search.best_of(None, reason)
            if max_nodes and best.n_nodes > max_nodes:
                with suppress(TimeUp):
                    whole.run(lambda: search.shrink(max_nodes))
                best = search.best_of(None, reason)
                chosen = search.best_of(max_nodes, "none is so small; raise max_nodes")
            solution = search.solution_for(chosen)

    if not search.is_within(tolerance):
        solution._noting([_of_width(search.lower, best.cost, tolerance, reason)])
    if chosen is not best:
        solution._noting([_of_nodes(chosen, best)])
    return solution


class _Search:
    """The best bounds so far. It starts from the least cost of a slot, and a simple policy.

    Attributes:
        controllers: By their number of nodes, the cheapest that keep the budgets.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.mdp = Mdp(model)
        self.lower = float(model.system.cost.min())
        self.bound: Relaxation | None = None
        self.controllers: dict[int, Candidate] = {}
        self.history: list[Round] = []
        self._began = time.monotonic()

        layout = model.layout
        actions = layout.fallbacks if model.constrained else greedy_actions(layout).ravel()
        probabilities = np.eye(self.mdp.n_actions)[actions]
        table = ControllerTable(probabilities, layout.size, np.zeros(layout.size, np.int64))
        self._offer(Candidate.of_table(self.mdp, table))
        self._record(n_beliefs=0)

    @property
    def upper(self) -> float:
        return min((each.cost for each in self.controllers.values()), default=np.inf)

    def is_within(self, tolerance: float) -> bool:
        """As a share of the optimum. Beside an optimum of 0, only rounding may be left."""
        size = min(abs(self.lower), abs(self.upper))
        rounding = 4 * Costs(self.model.system.cost).tolerance(self.lower, RTOL)
        return self.upper - self.lower <= max(tolerance * size, rounding)

    def refine(self, tolerance: float, max_beliefs: int) -> str:
        """Go on until the bounds are within the tolerance, or else say what has stopped it."""
        beliefs = BeliefSet.corners(Pomdp.of(self.model.system))
        most_alike = np.bincount(beliefs.pomdp.shows).max()
        most_members = beliefs.size + max_beliefs
        mixtures, guess = mixtures_of(beliefs), None
        while True:
            bound = solve_on(self.model, beliefs, mixtures, guess)
            if bound.lower_bound >= self.lower or self.bound is None:
                self.lower = max(self.lower, bound.lower_bound)
                self.bound = Relaxation(
                    bound.mdp.model,
                    beliefs.shows,
                    bound.advantages if bound.has_one_gain else None,
                    bound.multipliers,
                    bound.lower_bound,
                )
            outlook = Outlook.of(bound)
            if not self.is_within(tolerance):
                n_nodes = max(FEWEST_NODES, STATES_TO_A_BELIEF * beliefs.size // most_alike)
                with suppress(TooManyPairs, SolverError):  # the next round has another
                    self._offer(follower(self.mdp, bound, outlook, n_nodes))
            self._record(beliefs.size)

            if self.is_within(tolerance):
                return ""
            if beliefs.size >= most_members:
                return f"the limit of {max_beliefs:,} beliefs came first; raise max_beliefs"
            if _is_at_the_limit(bound):
                return "more beliefs would take too much memory; lower b_max or the fields' ranges"
            n_added = max(FEWEST_ADDED, int(GROWTH * beliefs.size))
            outlook = outlook.refined(min(n_added, most_members - beliefs.size))
            if outlook.beliefs is beliefs:
                return "no further belief would narrow them"
            beliefs, mixtures, guess = outlook.beliefs, outlook.mixtures, outlook.guess

    def shrink(self, n_nodes: int) -> None:
        """Look for a good controller of at most so many nodes."""
        assert self.bound is not None
        for each in with_fewer_nodes(self.mdp, self.controllers, n_nodes, self.bound.multipliers):
            self._offer(each)

    def best_of(self, max_nodes: int | None, reason: str) -> Candidate:
        """The cheapest controller within a size."""
        fitting = [c for n, c in sorted(self.controllers.items()) if n <= (max_nodes or n)]
        if not fitting:
            error = SolverError(f"no controller keeps the budgets so far: {reason}")
            error.lower_bound = self.lower
            raise error
        return min(fitting, key=lambda each: each.cost)

    def solution_for(self, chosen: Candidate) -> PartialSolution:
        """Its averages are found afresh, for the controller as the user gets it."""
        model = self.model
        policy = as_controller(chosen.table, model.layout, origin_of(model))
        table = ControllerTable(policy._probabilities, model.layout.size, policy._next_nodes)
        chain = Chain(model, reached_pairs(self.mdp, move_of(table, model.view)), mdp=self.mdp)
        outcome, occupancy, _ = chain.evaluate()
        outcome = with_cap_bias(outcome, chain, occupancy, "the controller")
        if model.constrained and overspends_in_a_class(chain):
            outcome._noting([ON_AVERAGE])
        if self.lower > outcome.cost + promised(outcome.cost):
            raise SolverError(f"a controller costs {outcome.cost}, below the bound of {self.lower}")

        multipliers = () if self.bound is None else self.bound.multipliers.tolist()
        solution = PartialSolution(
            **vars(outcome),
            policy=policy,  # type: ignore[arg-type]
            lower_bound=min(self.lower, outcome.cost, self.upper),
            method=METHOD,
            multipliers=tuple(multipliers),
            history=tuple(self.history),
            _upper_bound=min(outcome.cost, self.upper),
            _relaxation=self.bound,
        )
        return solution._with_chain(chain)

    def describe(self) -> str:
        n_beliefs = self.history[-1].beliefs
        return f"{n_beliefs:,} beliefs; the optimum is from {self.lower:.7g} to {self.upper:.7g}"

    def _offer(self, candidate: Candidate) -> None:
        """Keep it, with its nodes merged, unless one that is no larger is as cheap."""
        if not candidate.is_feasible:
            return
        small = replace(candidate, table=merged(by_observation(candidate.table, self.model.view)))
        rivals = [each.cost for n, each in self.controllers.items() if n <= small.n_nodes]
        fits = small.n_nodes * small.table.n_states <= MAX_STATES
        if fits and small.cost < min(rivals, default=np.inf):
            self.controllers[small.n_nodes] = small

    def _record(self, n_beliefs: int) -> None:
        seconds = time.monotonic() - self._began
        self.history.append(Round(seconds, n_beliefs, self.lower, self.upper))


def _is_at_the_limit(bound: BeliefMdp) -> bool:
    return (
        bound.mdp.size >= MOST_STATES
        or transitions_in(bound.mdp.model) > MOST_TRANSITIONS
        or bound.beliefs.predictions.nnz > MOST_PROBABILITIES
    )


def _of_width(lower: float, upper: float, tolerance: float, reason: str) -> Caveat:
    width = relative_gap(upper, lower)
    text = (
        f"the optimum lies between {lower:.7g} and {upper:.7g}, a width of {as_percent(width)} "
        f"where {as_percent(tolerance)} was asked for: {reason}"
    )
    footnote = f"The optimum is known only to within {FIGURE}."
    return Caveat("bounds", text, footnote, width, is_grave=True)


def _of_nodes(chosen: Candidate, best: Candidate) -> Caveat:
    price = relative_gap(chosen.cost, best.cost)
    text = (
        f"under max_nodes the controller costs {as_percent(price)} more than the best that was "
        f"found, which has {best.n_nodes:,} nodes and costs {best.cost:.7g}"
    )
    return Caveat("bounds", text, f"The limit on nodes adds {FIGURE} to the cost.", price)
