"""Compare two ways to learn under budgets: with token buckets, and with Lagrange multipliers."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.env import TokenEnv
from token_envs.hooks import HookableBatch, HookableEnv, TransitionHook
from token_envs.model import Model, check_in_full_view

from ..api.training import training
from ..learning.registry import LEARNERS, checkpoints_up_to, default_learners, step_count
from ..planning.chains.averages import overspend, summarise
from ..planning.solver import optimal_cost
from ..scoring.evaluation import OVERSPEND, measure
from ..support.caveats import Caveats, Footnotes, distinct
from ..support.files import Document
from ..support.text import aligned
from ..support.workers import run_all

FORMAT_VERSION = 1
CHECKPOINTS = 13
MAX_SEEDS = 10_000
WAYS = ("buckets", "multipliers")

Rows = list[Document]


class TrainingRun(NamedTuple):
    """One learner on one system, in one way and with one seed."""

    model: Model
    learner: str
    way: str
    seed: int
    checkpoints: list[int]


class CurveKey(NamedTuple):
    env_id: str
    learner: str
    way: str


class ActionCounter(TransitionHook):
    """Counts each action taken in each system state. A negative move is a reset, and no action."""

    def __init__(self, model: Model) -> None:
        self.counts = np.zeros(model.system.cost.shape)

    def single(self, env: HookableEnv, move: int) -> None:
        if move >= 0:
            self.counts[env.position[-1], move] += 1

    def batch(self, env: HookableBatch, moves: Ints) -> None:
        steps = moves >= 0
        np.add.at(self.counts, (env.position[steps, -1], moves[steps]), 1)


def learn_both_ways(
    models: Sequence[Model],
    learners: Sequence[str] | None = None,
    steps: int | None = None,
    seeds: int = 5,
    jobs: int = -1,
    progress: bool | None = None,
) -> Rows:
    """One row for each system, learner, way, seed and checkpoint."""
    names = [checks.choice("learner", name, LEARNERS) for name in learners or default_learners()]
    if not all(model.buckets for model in models):
        raise ValueError("one of the two ways needs buckets, so give a budget and a b_max")
    steps = None if steps is None else step_count(steps)
    seeds = checks.integer("seeds", seeds, 1, MAX_SEEDS)

    runs = []
    for model, name, way, seed in itertools.product(
        models, dict.fromkeys(names), WAYS, range(seeds)
    ):
        checkpoints = checkpoints_up_to(steps or LEARNERS[name], CHECKPOINTS)
        runs.append(TrainingRun(model, name, way, seed, checkpoints))
    results = run_all(_train_and_measure, runs, jobs, "training", progress)
    return [row for rows in results for row in rows]


def median_curves(rows: Rows) -> dict[CurveKey, Floats]:
    """The medians over the seeds, with one row for each checkpoint.

    The columns are the steps; the policy's cost and overspending; and those of the training so far.
    A cost is given as its share above the constrained optimum.
    """
    points: dict[CurveKey, dict[int, list[list[float]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        scale = abs(row["bound"]) or 1
        cost = (row["cost"] - row["bound"]) / scale
        training_cost = (row["training_cost"] - row["bound"]) / scale
        point = [row["steps"], cost, row["overspend"], training_cost, row["training_overspend"]]
        key = CurveKey(row["env_id"], row["learner"], row["way"])
        points[key][row["steps"]].append(point)
    return {key: np.median(list(by_steps.values()), axis=1) for key, by_steps in points.items()}


def as_text(rows: Rows) -> str:
    """A table of the medians at the last checkpoint."""
    table = [["system", "learner", "way", "steps", "cost", "over", "in training", "over"]]
    by_line = []
    for key, curve in median_curves(rows).items():
        steps, *shares = curve[-1]
        table.append([*key, f"{steps:,.0f}", *(f"{share:z.1%}" for share in shares)])
        by_line.append(caveats_at(rows, key, steps))
    header, *lines = aligned(table)
    footnotes = Footnotes()
    lines = footnotes.beside(lines, by_line, len(header))
    caption = "Medians. Costs are above the constrained optimum."
    return "\n".join([header, *lines, caption, *footnotes.lines])


def caveats_at(rows: Rows, key: CurveKey, steps: float) -> Caveats:
    """Those of any seed, at one point of a curve."""
    place = (*key, steps)
    there = [r for r in rows if (r["env_id"], r["learner"], r["way"], r["steps"]) == place]
    return distinct(*(row["caveats"] for row in there))


def _train_and_measure(run: TrainingRun) -> Rows:
    check_in_full_view(run.model, "the comparison of budgets", "its bound is an exact optimum")
    system = run.model.system
    without_buckets = run.model.resized(None)
    env = TokenEnv(run.model if run.way == "buckets" else without_buckets)
    counter = ActionCounter(run.model)
    env.tap = counter

    rows = []
    policies = training(run.learner, env, run.checkpoints, run.seed)
    for steps, policy in zip(run.checkpoints, policies, strict=True):
        outcome = measure(env.model, policy)
        row = {
            "env_id": run.model.env_id,
            "learner": run.learner,
            "way": run.way,
            "seed": run.seed,
            "steps": steps,
            "cost": outcome.cost,
            "overspend": overspend(system, outcome.rates, OVERSPEND),
            "training_cost": math.nan,
            "training_overspend": math.nan,
            "bound": optimal_cost(without_buckets),
            "format_version": FORMAT_VERSION,
            "caveats": outcome.caveats,
        }
        if counter.counts.any():
            so_far = summarise(system, counter.counts / counter.counts.sum())
            row["training_cost"] = so_far.cost
            row["training_overspend"] = overspend(system, so_far.rates, OVERSPEND)
        rows.append(row)
    return rows
