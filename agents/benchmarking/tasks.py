"""What each task's gaps are measured to, and a policy's scores there."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from token_envs.model import Model
from token_envs.problem import Problem

from .. import api, fleets
from ..adapters import EnvLike, Reading, StackLog, Table, model_of, problem_of, tabulate
from ..planning.constrained.solver import solve_constrained
from ..planning.outcome import relative_gap
from ..planning.solver import optimal_cost
from ..policies.baselines import simple_policy
from ..scoring.evaluation import score_table
from ..support.files import Document
from .suite import FINES


def task_references(task: str, problem: Problem) -> Document:
    """The optimum or a bound, any fines, and the gap of the greedy baseline."""
    if api.is_fleet(problem):
        return fleets.fleet_references(problem)
    model = model_of(problem)
    references: Document = {"optimum": optimal_cost(model)}
    # With a budget that applies in every slot, a multiplier is the price of its rate.
    if task in FINES and model.constrained and model.system.applies.all():
        multipliers = solve_constrained(model).multipliers
        references["fines"] = [FINES[task] * multiplier for multiplier in multipliers]
    greedy = tabulate(model, simple_policy("greedy", model))
    references["greedy"] = _scores(model, greedy, references)["gap"]
    return references


def prepare_scores(
    log: StackLog, policy: object, declared: EnvLike | None, reading: Reading, references: Document
) -> Callable[[], Document]:
    """Ask an agent's policy what it does. The result computes its scores.

    The asking counts against a run's time limit, and the computing does not.
    """
    problem = problem_of(log.given)
    if api.is_fleet(problem):
        return fleets.prepare_fleet_scores(log, policy, declared, reading)
    known = log.known_stack(policy, declared, reading)
    if known is None:
        seen = log.agreed_table(policy)
    else:
        seen = tabulate(known.env, policy, known.reading)
    return partial(_scores, model_of(problem), seen, references)


def _scores(model: Model, seen: Table, references: Document) -> Document:
    score = score_table(model, seen)
    gap = score.gap
    if "fines" in references and math.isinf(gap):
        excess_rates = np.subtract(score.rates, model.system.rates).clip(0)
        fine = float(excess_rates @ references["fines"])
        gap = relative_gap(score.cost + fine, score.optimum)
    return {"cost": score.cost, "gap": gap, "rates": score.rates, "overspend": score.overspend}
