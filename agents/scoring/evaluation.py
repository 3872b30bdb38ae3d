"""Score a policy exactly, from its Markov chain."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from token_envs.arrays import Floats
from token_envs.model import Model

from ..planning.algebra.mdp import Mdp
from ..planning.outcome import Outcome, long_run, occupation, relative_gap, summarise
from ..planning.solver import optimum
from ..support.limits import SolverError
from ..support.stacks import model_of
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


def evaluate(
    env: Any, policy: Any, *, deterministic: bool = True, returns: str | None = None
) -> Score:
    """The exact long-run averages of `policy`, from the environment's start.

    Args:
        env: The environment as the agent knows it: single, a Gymnasium vector environment or a
            Stable-Baselines3 `VecEnv`, with any wrappers. It is left as it was found.
        policy: A `Policy`, a baseline, a Stable-Baselines3 model, or a function from an
            observation to an action or to the probability of updating. With `returns`, a torch
            module or a function of a batch. A masked update counts as idling.
        deterministic: For a model or for logits: score the likeliest action, or else the action
            distribution.
        returns: What a module or a batched function gives for each observation: "logits",
            "values" or "probabilities", with one for each action, or "actions".

    Returns:
        The policy's `cost`, `rates` and `at_cap`, the `optimum`, the `gap`, and whether the
            policy is `feasible`.

    Raises:
        ValueError: If the agent or a wrapper has memory or chance of its own, which `simulate`
            can score; if the policy does not fit the environment; or if the model is too large.
    """
    return score(model_of(env), measure(env, policy, deterministic, returns))


def score(model: Model, outcome: Outcome) -> Score:
    """Put averages beside the optimum."""
    feasible = not model.constrained or all(outcome.rates <= model.system.rates + OVERSPEND)
    try:
        best = optimum(model)
    except SolverError as error:
        warnings.warn(f"the gap is unknown: {error}", RuntimeWarning, stacklevel=3)
        best = math.nan
    gap = relative_gap(outcome.cost, best) if feasible else math.inf
    # A large model's optimum and a policy's cost come by two routes, which round differently.
    gap = 0.0 if -1e-7 < gap < 1e-9 else gap
    return Score(**vars(outcome), optimum=best, gap=gap, feasible=feasible)


def measure(
    env: Any, policy: Any, deterministic: bool = True, returns: str | None = None
) -> Outcome:
    """The averages alone, without solving for the optimum."""
    return averages(*tabulate(env, policy, deterministic, returns))


def averages(model: Model, table: Floats) -> Outcome:
    mdp = Mdp(model)
    policy = mdp.from_table(table).astype(np.float64)
    return summarise(model.system, occupation(long_run(mdp, policy), policy))
