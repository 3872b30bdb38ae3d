"""What each task's gaps are measured to, and a policy's scores there."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from token_envs.model import Model
from token_envs.problem import Problem

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.stacks import is_fleet, model_of, problem_of
from ..adapters.tabulating.tabulation import AgentTable, tabulate
from ..adapters.types import EnvLike
from ..api.solving import solve_constrained
from ..planning.chains.averages import relative_gap
from ..planning.solver import optimal_cost, optimum_of
from ..policies.baselines import simple_policy
from ..scoring.evaluation import score_table
from ..support.caveats import Caveats
from ..support.files import Document
from .discovery import StackLog
from .fleet_tasks import fleet_references, prepare_fleet_scores
from .records import ranked_gap
from .suite import FINES


def task_references(task: str, problem: Problem) -> Document:
    """The optimum or a bound, any fines, and the gap of the greedy baseline."""
    if is_fleet(problem):
        return _with_greedy(*fleet_references(problem))
    model = model_of(problem)
    references: Document = {"optimum": optimal_cost(model)}
    # With a budget that applies in every slot, a multiplier is the price of its rate.
    if task in FINES and model.constrained and model.system.applies.all():
        multipliers = solve_constrained(model).multipliers
        references["fines"] = [FINES[task] * multiplier for multiplier in multipliers]
    greedy = tabulate(model, simple_policy("greedy", model))
    caveats = optimum_of(model, model.discount).caveats
    return _with_greedy(references, caveats, _scores(model, greedy, references))


def _with_greedy(references: Document, caveats: Caveats, greedy: Document) -> Document:
    references["greedy"] = ranked_gap(greedy, references)
    noted = {"caveats": caveats, "greedy_caveats": greedy["caveats"]}
    return references | {key: value for key, value in noted.items() if value}


def prepare_scores(
    log: StackLog,
    policy: object,
    declared: EnvLike | None,
    convention: CallingConvention,
    references: Document,
) -> Callable[[], Document]:
    """Ask an agent's policy what it does. The result computes its scores.

    The asking counts against a run's time limit, and the computing does not.
    """
    problem = problem_of(log.given)
    if is_fleet(problem):
        return prepare_fleet_scores(log, policy, declared, convention)
    known = log.known_stack(policy, declared, convention)
    if known is None:
        seen = log.agreed_table(policy)
    else:
        seen = tabulate(known.env, policy, known.convention)
    return partial(_scores, model_of(problem), seen, references)


def _scores(model: Model, seen: AgentTable, references: Document) -> Document:
    score = score_table(model, seen)
    gap = score.gap
    if "fines" in references and math.isinf(gap):
        excess_rates = np.subtract(score.rates, model.system.rates).clip(0)
        fine = float(excess_rates @ references["fines"])
        gap = relative_gap(score.cost + fine, score.optimum)
    scores = {"cost": score.cost, "gap": gap, "rates": score.rates, "overspend": score.overspend}
    return scores | {"caveats": score.caveats}
