"""What each task's gaps are measured to, and a policy's scores there."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from token_envs.model import Model
from token_envs.problem import Problem

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.probing import NoTable
from ..adapters.environments.stacks import is_fleet, model_of, problem_of
from ..adapters.running.rollouts import Runs
from ..adapters.tabulating.tabulation import AgentTable, tabulate
from ..adapters.types import EnvLike
from ..api.solving import solve_constrained
from ..planning.chains.averages import overspend, relative_gap
from ..planning.solver import bounds_of, optimal_cost, optimum_of
from ..policies.baselines import baselines_for, simple_policy
from ..scoring.estimates import SAMPLED
from ..scoring.evaluation import score_table
from ..scoring.simulation import simulate_sensor
from ..support.caveats import Caveats
from ..support.files import Document
from .discovery import KnownStack, StackLog
from .fleet_tasks import fleet_references, prepare_fleet_scores
from .records import is_absolute, ranked_gap, reference_of
from .suite import FINES

# For a policy with no exact score. Every one is sampled from the same seeds.
SAMPLED_RUNS = 10
SAMPLED_SLOTS = 2000
WARMUP = 500


def task_references(task: str, problem: Problem, stored: Document | None = None) -> Document:
    """The optimum or bounds, any fines, and the gap of the greedy baseline.

    Bounds take long, and another processor may round its way to others. So any `stored` ones stay.
    """
    if stored is not None and "upper_bound" in stored:
        return stored
    if is_fleet(problem):
        return _with_greedy(*fleet_references(problem))
    model = model_of(problem)
    references: Document = {"optimum": optimal_cost(model)}
    if model.system.hidden:
        best = bounds_of(model)
        references = {"optimum": None, "lower_bound": best.lower_bound}
        references |= {"upper_bound": best._upper_bound, "full_view": best.full_view}
    # With a budget that applies in every slot, a multiplier is the price of its rate.
    if task in FINES and model.constrained and model.system.applies.all():
        multipliers = solve_constrained(model).multipliers
        references["fines"] = [FINES[task] * multiplier for multiplier in multipliers]
    caveats = optimum_of(model, model.discount).caveats
    if "greedy" not in baselines_for(model):
        return references | {"greedy": None, "has_greedy": False, "caveats": caveats}
    greedy = tabulate(model, simple_policy("greedy", model))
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
    model = model_of(problem)
    _recall_bounds(model, references)
    known = log.known_stack(policy, declared, convention)
    try:
        if known is None:
            seen = log.agreed_table(policy)
        else:
            seen = tabulate(known.env, policy, known.convention)
    except NoTable:
        stack = known or KnownStack(log.given, convention)
        return partial(_sampled_scores, model, stack, policy, references)
    return partial(_scores, model, seen, references)


def _recall_bounds(model: Model, references: Document) -> None:
    """So that a run's copy of the model does not find them again."""
    if "upper_bound" in references:
        known = optimum_of(model)
        known.cost, known.upper_bound = references["lower_bound"], references["upper_bound"]
        known.caveats = references.get("caveats", ())


def _scores(model: Model, seen: AgentTable, references: Document) -> Document:
    score = score_table(model, seen)
    scores = {"cost": score.cost, "gap": score.gap, "rates": score.rates}
    scores |= {"overspend": score.overspend, "caveats": score.caveats}
    return _with_fines(model, scores, references)


def _sampled_scores(
    model: Model, stack: KnownStack, policy: object, references: Document
) -> Document:
    """The cost is the one that the gap implies, which has the less noise."""
    runs = Runs.seeded(0, SAMPLED_RUNS, WARMUP, SAMPLED_SLOTS)
    _recall_bounds(model_of(stack.env), references)
    estimate = simulate_sensor(stack.env, policy, stack.convention, runs, 0.95, progress=False)
    optimum = reference_of(references)
    cost, (low, high) = estimate.cost, estimate.interval
    if math.isfinite(estimate.gap) and not is_absolute(references):
        gaps = estimate.gap, *estimate.gap_interval
        cost, low, high = (optimum + gap * abs(optimum) for gap in gaps)
    overspends = any(caveat.kind == "overspent" for caveat in estimate.caveats)
    scores = {
        "cost": cost,
        "gap": math.inf if overspends else relative_gap(cost, optimum),
        "rates": estimate.rates,
        "overspend": overspend(model.system, estimate.rates, 0.0) if overspends else 0.0,
        "interval": (low, high),
        "caveats": (SAMPLED, *estimate.caveats),
    }
    return _with_fines(model, scores, references)


def _with_fines(model: Model, scores: Document, references: Document) -> Document:
    if "fines" not in references or not math.isinf(scores["gap"]):
        return scores
    excess_rates = np.subtract(scores["rates"], model.system.rates).clip(0)
    fine = float(excess_rates @ references["fines"])
    return scores | {"gap": relative_gap(scores["cost"] + fine, reference_of(references))}
