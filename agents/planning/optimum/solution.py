"""An optimal policy with its certificate, and how to find it where there are buckets."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from token_envs.arrays import Actions, Floats, Ints
from token_envs.layout import fallbacks_at
from token_envs.model import Model, check_in_full_view

from ...policies.base import check_size
from ...policies.baselines import greedy_actions
from ...policies.policy import Policy, policy_for
from ...support.deadlines import check_deadline
from ...support.files import Document
from ..chains.averages import Outcome, occupancy_measure, outcome_from_bounds, summarise
from ..chains.caveats import OPTIMUM, with_cap_bias
from ..chains.chain import Chain, Evaluation, Exact
from ..dispatcher import by_method_or_auto, planner_for, solvers
from ..errors import SolverError
from ..markov.bellman import Costs, last_true
from ..markov.certificate import Plan, certify
from ..markov.linear_solver import LinearSolver
from ..markov.long_run import StoppingCriterion
from ..markov.matrices import WORTH_ITERATING, is_large
from ..markov.mdp import Mdp
from ..methods import linear_program
from ..methods.progress import Progress, SolveMonitor
from ..methods.textbook import certified_backup
from .values import solve_values

METHODS = ("auto", "policy_iteration", "rvia", "lp")
AUTO_NAME = "policy_iteration"  # the family of methods that "auto" belongs to
RATE_ACCURACY = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Outcome, Exact):
    """`cost` is the exact cost of `policy`, and no policy costs less than `lower_bound`.

    Attributes:
        policy: The optimal policy.
        lower_bound: The certificate: at most 1e-6 below `cost`, or 1e-9 of a cost above 1,000.
        method: The method that found it. For "auto" that is the family which its fast forms belong
            to. It is "auto" itself if a named method could not finish.
    """

    policy: Policy
    lower_bound: float
    method: str

    @property
    def parameters(self) -> Document:
        """Those of the environment that was solved, or that `solve_uncapped` ended on."""
        return dict(self.policy.origin["parameters"])

    @property
    def full_view(self) -> float:
        """The optimum if nothing were hidden. Nothing is, so it is `cost`."""
        return self.cost

    @cached_property
    def action_values(self) -> Floats:
        """By observation and then action: `values` if that action is taken first.

        Lower is better, and a masked action's is infinite.
        """
        model = self._chain.model
        multipliers = np.array(getattr(self, "multipliers", np.zeros(len(self.rates))))
        optimal = solve_values(model, multipliers, self.policy, whole=True)
        values = optimal.values
        if model.discount == 1:
            state_occupancy = self._chain.occupancy.sum(axis=-1)
            values = values - np.nansum(state_occupancy * values)
        advantages = np.where(model.state_layout.masks, optimal.advantages, np.inf)
        return model.view.shown(values[..., None] + advantages)

    @cached_property
    def values(self) -> Floats:
        """By observation, the relative values: the total cost to come, above the average.

        Their long-run mean is 0. With a discount, they are the discounted total itself. Without
        buckets, the cost includes the budgets' excess at the `multipliers`.
        """
        return np.asarray(self.action_values.min(axis=-1))


def as_policy(mdp: Mdp, policy: Actions | Floats) -> Policy:
    """From actions or probabilities. In a state that should never occur, it is the greedy baseline.

    Among several updates that would garble the table, so a greater age lends its action if it can.
    """
    if not mdp.reachable.all():
        greedy: Actions | Floats = last_true(mdp.choices)
        if policy.ndim == mdp.choices.ndim:
            greedy = mdp.probabilities(last_true(mdp.choices))
        policy = np.where(mdp.reachable[:, None], policy, greedy)
        if mdp.n_actions > 2 and mdp.model.system.age:
            policy = policy.take(_next_reachable(mdp), axis=-2)
    return policy_for(mdp.model, mdp.model.view.shown(mdp.to_table(policy)))._within(mdp.reachable)


def _next_reachable(mdp: Mdp) -> Ints:
    """For each system state, the first from its age upwards that can occur; or else itself."""
    system = mdp.model.system
    age_axis = list(system.fields).index(system.age or "")
    own = np.arange(system.size)
    none = system.size
    found = np.where(mdp.reachable, own, none).reshape([len(r) for r in system.fields.values()])
    from_the_top = np.minimum.accumulate(np.flip(found, age_axis), age_axis)
    found = np.flip(from_the_top, age_axis).ravel()
    return np.where(found == none, own, found)


def monitor_for(model: Model, time_limit: float | None) -> SolveMonitor:
    """A monitor that starts from what takes no work: the costs' range, and a simple policy."""
    check_size(model.state_layout.size)
    check_in_full_view(model, "an exact optimum", "solve gives bounds on it")
    monitor = SolveMonitor(f"solving {model.state_layout.size:,} states", time_limit)
    system = model.system
    layout = model.layout
    least = system.cost.min()
    greatest = system.cost.max()
    monitor.offer(least)
    if not model.constrained:
        monitor.offer(least, greatest, lambda: policy_for(model, greedy_actions(layout)))
    elif (system.excess[:, np.arange(system.size), system.fallbacks] <= 0).all():
        monitor.offer(least, greatest, lambda: policy_for(model, fallbacks_at(layout)))
    return monitor


def token_solution(
    model: Model,
    method: str = "auto",
    limit: int | None = None,
    monitor: SolveMonitor | None = None,
    floor: float = -math.inf,
    *,
    with_caps: bool = False,
) -> Solution:
    """The certified optimum, in at most `limit` iterations. `floor` is a known lower bound.

    A solution that a user will see is found `with_caps`, which measures their bias.
    """
    if method == "lp":
        check_size(model.state_layout.size, linear_program.MAX_STATES, "the linear program")
    mdp = Mdp(model)

    def report(lower: float, upper: float, policy: Actions | None) -> None:
        if monitor is not None:
            monitor.offer(lower, upper, None if policy is None else lambda: as_policy(mdp, policy))

    def solve_by(chosen: str) -> Solution:
        progress = Progress(limit, report if monitor else None)
        structured = None
        if chosen == "auto":
            guess = solvers.warm_start(mdp)
            planner = solvers.planner(mdp)
            plan = planner.plan(mdp.cost, guess, progress, floor)
            structured = planner.structured
        elif chosen == "lp":
            answer = linear_program.linear_program(mdp.explicit, mdp.cost).guess
            plan = Plan.of(answer.policy, certified_backup(mdp.explicit, Costs(mdp.cost), answer))
        else:
            plan = planner_for(mdp, chosen).plan(mdp.cost, None, progress)

        probabilities = mdp.probabilities(plan.policy)
        outcome, occupancy, _ = _outcome_of(mdp, plan, probabilities, structured)
        report(plan.lower_bound, outcome.cost, plan.policy)
        name = AUTO_NAME if method == "auto" else chosen
        lower_bound = certify(outcome.cost, plan.lower_bound, name)
        check_deadline()
        policy = as_policy(mdp, plan.policy)
        chain = Chain(model, policy, mdp=mdp, probabilities=probabilities)
        if with_caps:
            outcome = with_cap_bias(outcome, chain, occupancy, OPTIMUM)
        solution = Solution(**vars(outcome), policy=policy, lower_bound=lower_bound, method=name)
        return solution._with_chain(chain)

    return by_method_or_auto(solve_by, method)


def _outcome_of(
    mdp: Mdp, plan: Plan, probabilities: Floats, structured: LinearSolver | None
) -> Evaluation:
    """The averages of a plan's policy, which owe nothing to the method that found it."""
    from_bounds = outcome_from_bounds(mdp, plan)
    if from_bounds is not None and not mdp.model.system.capped:
        return Evaluation(from_bounds)

    criterion = StoppingCriterion(
        RATE_ACCURACY, np.abs(plan.own_costs - plan.lower_bound), plan.tolerance / 100
    )
    try:
        occupancy = solvers.long_run(mdp, probabilities, criterion, structured)
    except SolverError:
        if from_bounds is None:
            raise
        return Evaluation(from_bounds)
    outcome = summarise(mdp.model.system, occupancy_measure(occupancy, probabilities))
    if mdp.size >= WORTH_ITERATING or is_large(mdp.size):  # the occupancy may be from iteration
        outcome = replace(outcome, cost=plan.cost(occupancy))
    return Evaluation(outcome, occupancy)
