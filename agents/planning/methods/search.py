"""Run a planner until its bracket closes.

Most problems have one optimal gain for all states, and the bracket over all of them proves it. If
that stops narrowing, the problem is split into parts that each have one.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from token_envs.arrays import Actions, Floats

from ...support.deadlines import check_deadline
from ..errors import SolverError
from ..markov.bellman import LARGE_AIM, Backup, Costs, PlanningProblem, Start, Step
from ..markov.direct import DirectSolver, LinearSolver
from ..markov.end_components import EndComponents
from ..markov.mdp import Mdp
from ..markov.plan import Plan, below
from .policy_iteration import policy_iteration

# Steps in which the bracket must halve. Splitting gives up the fast algebra, so that waits longer.
PATIENCE, FAST_PATIENCE = 20, 60
LEEWAY = 1e4

Planner = Callable[[PlanningProblem, Start | None, int | None], Iterator[Step]]
Report = Callable[[float, float, Actions | None], None]


def planner_for(method: str) -> Planner:
    if method != "rvia":
        return policy_iteration
    from .rvia import rvia  # it loads Numba

    return rvia


def search(
    mdp: Mdp,
    algebra: LinearSolver,
    cost: Floats,
    start: Start | None = None,
    *,
    planner: Planner = policy_iteration,
    limit: int | None = None,
    report: Report | None = None,
    floor: float = -np.inf,
) -> Plan:
    """The optimal plan for a `cost` by system state and action, in at most `limit` iterations.

    `report` is told each lower bound, and each upper bound with the policy that keeps it.
    `floor` is a lower bound that is known already. A policy that meets it is optimal, and is taken
    once it is nearly right even in the states that it hardly visits.
    """
    costs, done = Costs(cost.T[..., None]), 0
    for point, iterations, waited, closed in _paced(
        planner(PlanningProblem(algebra, costs), start, limit)
    ):
        done += iterations
        if report:
            report(below(point.lows[0] + costs.offset), point.ceiling + costs.offset, point.policy)
        if closed:
            return Plan.at(point)
        if point.highs[0] + costs.offset - floor <= point.tolerances[0] >= point.width / LEEWAY:
            return replace(Plan.at(point), lower_bound=floor)
        if waited == (PATIENCE if isinstance(algebra, DirectSolver) else FAST_PATIENCE):
            break
    if done != limit:
        parts, elsewhere = EndComponents(mdp), point.policy
        costs = Costs(cost[parts.states // mdp.shape[1]].T[..., None])
        steps = planner(PlanningProblem(parts.algebra(), costs), None, limit and limit - done)
        for point, iterations, _, closed in _paced(steps):
            done += iterations
            if report:
                report(below(point.lows.min() + costs.offset), np.inf, None)
            if closed:
                return _joined(parts, point, elsewhere)
    raise SolverError(f"the planner did not converge in {done:,} iterations")


def level_point(problem: PlanningProblem, start: Start) -> Backup | None:
    """A point whose bracket has closed over all states, if they have one optimal gain."""
    for point, _, waited, closed in _paced(policy_iteration(problem, start)):
        if closed or waited == FAST_PATIENCE:
            return point if closed else None
    return None


def _paced(steps: Iterator[Step]) -> Iterator[tuple[Backup, int, int, bool]]:
    """Each point, its iterations, the steps since the bracket last halved, and whether it will do.

    The aim is far inside what is promised. A point that is near enough will do if no better comes.
    """
    waited, mark, near = 0, np.inf, None
    for point, iterations, _ in steps:
        check_deadline()
        waited, mark = (0, point.width) if point.width < mark / 2 else (waited + 1, mark)
        if (point.widths <= point.problem.costs.tolerance(point.lows, LARGE_AIM)).all():
            near = point
        if near and waited > 2:
            yield near, iterations, waited, True
        yield point, iterations, waited, bool((point.widths <= point.tolerances).all())


def _joined(parts: EndComponents, point: Backup, elsewhere: Actions) -> Plan:
    """The plan for the whole, from those of its parts."""
    own, (actions, gain) = Plan.at(point), parts.ways_in(point.lows)
    policy, levelled = elsewhere.flatten(), np.zeros(elsewhere.size)
    policy[parts.states], levelled[parts.states] = own.policy.ravel(), own.levelled.ravel()
    policy[actions >= 0] = actions[actions >= 0]
    worth = np.where(policy == np.arange(len(own.worth))[:, None], 0, np.inf)
    stays = actions[parts.states] < 0
    worth[:, parts.states[stays]] = own.worth[:, stays, 0]
    shape = elsewhere.shape
    return Plan(
        policy.reshape(shape),
        worth.reshape(-1, *shape),
        levelled.reshape(shape),
        below(gain + point.problem.costs.offset),
        own.tolerance,
    )
