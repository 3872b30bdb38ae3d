"""Is it easier to learn under buckets, or under the budgets themselves with multipliers?"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.arrays import Ints
from token_envs.env import TokenEnv
from token_envs.hooks import TransitionHook as Tap
from token_envs.model import Model

from ..learning import LEARNERS, checkpoints_up_to, installed_learners, step_count, training
from ..planning.outcome import overspend, summarise
from ..planning.solver import optimum
from ..scoring.evaluation import OVERSPEND, measure
from ..support.text import aligned
from .parallel import run_all

FORMAT_VERSION = 1
CHECKPOINTS = 13
WAYS = ("buckets", "multipliers")
MEASURES = ("cost", "overspend", "training_cost", "training_overspend")

Rows = list[dict[str, Any]]


class Usage(Tap):
    """Counts each action taken in each system state."""

    def __init__(self, model: Model) -> None:
        self.counts = np.zeros(model.system.cost.shape)

    def single(self, env: Any, move: int) -> None:
        if move >= 0:
            self.counts[env.position[-1], move] += 1

    def batch(self, env: Any, moves: Ints) -> None:
        np.add.at(self.counts, (env.position[moves >= 0, -1], moves[moves >= 0]), 1)


def learn_both_ways(
    models: Sequence[Model],
    learners: Sequence[str] | None = None,
    steps: int | None = None,
    seeds: int = 5,
    jobs: int = -1,
    progress: bool | None = None,
) -> Rows:
    """One row for each system, learner, way, seed and checkpoint."""
    names = [checks.choice("learner", name, LEARNERS) for name in learners or installed_learners()]
    for model in models:
        if not model.buckets:
            raise ValueError("one of the two ways needs buckets, so give a budget and a b_max")
    marks = {
        name: checkpoints_up_to(LEARNERS[name] if steps is None else step_count(steps), CHECKPOINTS)
        for name in names
    }
    runs = itertools.product(models, marks.items(), WAYS, range(checks.integer("seeds", seeds, 1)))
    return list(itertools.chain(*run_all(_run, list(runs), jobs, "training", progress)))


def medians(rows: Rows) -> dict[tuple[str, str, str], Any]:
    """By system, learner and way: a row of steps and `MEASURES` for each checkpoint.

    Costs are given as their share above the constrained optimum.
    """
    groups: dict[Any, dict[int, list[Any]]] = {}
    for row in rows:
        shown = [
            (row[name] - row["bound"]) / (abs(row["bound"]) or 1) if "cost" in name else row[name]
            for name in MEASURES
        ]
        curve = groups.setdefault((row["env_id"], row["learner"], row["way"]), {})
        curve.setdefault(row["steps"], []).append([row["steps"], *shown])
    return {key: np.median(list(curve.values()), axis=1) for key, curve in groups.items()}


def as_text(rows: Rows) -> str:
    table = [["system", "learner", "way", "steps", "cost", "over", "in training", "over"]]
    for key, curve in medians(rows).items():
        table.append([*key, f"{curve[-1, 0]:,.0f}", *(f"{share:z.1%}" for share in curve[-1, 1:])])
    return "\n".join([*aligned(table), "Medians. Costs are above the constrained optimum."])


def _run(job: tuple[Model, tuple[str, list[int]], str, int]) -> Rows:
    model, (learner, marks), way, seed = job
    free, system = model.resized(None), model.system
    env = TokenEnv(model if way == "buckets" else free)
    env.tap = usage = Usage(model)
    key = {"env_id": model.env_id, "learner": learner, "way": way, "seed": seed}
    rows = []
    for steps, policy in zip(marks, training(learner, env, marks, seed), strict=True):
        outcomes, values = [measure(env.model, policy)], [math.nan] * len(MEASURES)
        if usage.counts.any():
            outcomes.append(summarise(system, usage.counts / usage.counts.sum()))
        for i, outcome in enumerate(outcomes):
            values[2 * i : 2 * i + 2] = outcome.cost, overspend(system, outcome.rates, OVERSPEND)
        found = dict(zip(MEASURES, values, strict=True))
        rest = {"bound": optimum(free), "format_version": FORMAT_VERSION}
        rows.append(key | {"steps": steps} | found | rest)
    return rows
