"""Score a policy exactly, from its Markov chain."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from ..planning.algebra.mdp import Mdp
from ..planning.outcome import Outcome, occupation, relative_gap, summarise
from ..planning.paths import algebra_for
from ..planning.solver import optimum
from ..policies.policy import model_of
from ..support.limits import SolverError
from .tabulation import tabulate

OVERSPEND = 1e-8


@dataclass(frozen=True, eq=False)
class Score(Outcome):
    """A policy's exact averages, beside the optimum.

    Attributes:
        optimum: The least possible cost in this environment.
        gap: cost / optimum − 1. It is infinite for a policy that is not feasible.
        feasible: Whether every budget holds. With buckets, it always does.
    """

    optimum: float
    gap: float
    feasible: bool


def evaluate(env: Any, policy: Any, *, deterministic: bool = True) -> Score:
    """The exact long-run averages of `policy`, from the environment's start.

    Args:
        env: The environment. Functions and models see it through its observation wrappers.
        policy: A `Policy`, a baseline, a Stable-Baselines3 model, or a function from an
            observation to an action or to the probability of updating. A masked update counts
            as idling.
        deterministic: For a Stable-Baselines3 model: score its likeliest action, or else its
            action distribution.

    Returns:
        The policy's `cost`, `rates` and `at_cap`, the `optimum`, the `gap`, and whether the
            policy is `feasible`.

    Raises:
        ValueError: If the policy has no table for this environment, or the model is too large.
    """
    model = model_of(env)
    outcome = measure(env, policy, deterministic)
    feasible = not model.constrained or all(outcome.rates <= model.system.rates + OVERSPEND)
    try:
        best = optimum(model)
    except SolverError as error:
        warnings.warn(f"the gap is unknown: {error}", RuntimeWarning, stacklevel=2)
        best = math.nan
    gap = relative_gap(outcome.cost, best) if feasible else math.inf
    return Score(**vars(outcome), optimum=best, gap=gap, feasible=feasible)


def measure(env: Any, policy: Any, deterministic: bool = True) -> Outcome:
    """The averages alone, without solving for the optimum."""
    model, table = tabulate(env, policy, deterministic)
    mdp = Mdp(model)
    return summarise(model.system, occupation(algebra_for(mdp), mdp.from_table(table)))
