"""Score the baselines and the learners of one environment against its optimum."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from token_envs import checks

from ..learning import LEARNERS, checkpoints_up_to, installed_learners, step_count, training
from ..planning.outcome import Outcome, overspend, relative_gap
from ..planning.solver import quiet_solve, solve
from ..policies.baselines import baseline
from ..policies.policy import Policy
from ..scoring.evaluation import OVERSPEND, measure
from ..support import extras
from ..support.limits import SolverError
from ..support.progress import progress_bar
from ..support.stacks import model_of
from ..support.text import aligned, heading

CHECKPOINTS = 25


@dataclass(frozen=True, eq=False)
class Row:
    """One policy's exact results.

    Attributes:
        name: The policy's name in the table.
        cost: Its average cost.
        gap: Its gap to the optimum of the environment as it was given.
        rates: What it spends per slot under each budget.
        steps: A learner's training steps.
        seconds: The time spent training or solving.
        curve: A learner's (steps, gap) pairs.
        policy: The policy of a learner, or the optimal one.
        overspend: The largest share by which a rate passes its budget, or 0.
    """

    name: str
    cost: float
    gap: float
    rates: tuple[float, ...]
    steps: int | None = None
    seconds: float | None = None
    curve: tuple[tuple[int, float], ...] = ()
    policy: Policy | None = None
    overspend: float = 0.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """Policies side by side. Printing it gives a table.

    Attributes:
        title: The id and its parameters.
        rows: One per policy, the optimum first.
        notes: What the buckets cost, and what was skipped.
    """

    title: str
    rows: tuple[Row, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        table = [["policy", "cost", "gap", "update rates", "steps", "seconds"]] + [
            [
                row.name,
                f"{row.cost:.6f}",
                f"{row.gap:z.2%}",
                " ".join(f"{rate:.4f}" for rate in row.rates),
                "" if row.steps is None else f"{row.steps:,}",
                "" if row.seconds is None else f"{row.seconds:.2f}",
            ]
            for row in self.rows
        ]
        return "\n".join([self.title, *aligned(table), *self.notes])


def compare(
    env: Any,
    learners: Sequence[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool | None = None,
) -> Comparison:
    """Train the learners, and score them and the baselines exactly.

    Args:
        env: The environment.
        learners: By default, all that are installed.
        steps: Training steps for every learner. By default, each has its own.
        seed: The learners' seed.
        progress: Show progress bars. By default, only in a terminal.

    Returns:
        The `title`, `rows` and `notes`. Printing it gives a table.

    Raises:
        ValueError: If a learner is unknown or does not suit `env`, or the model is too large.
        SolverError: If the optimum cannot be certified.
    """
    model, notes = model_of(env), list[str]()
    steps = None if steps is None else step_count(steps)
    checks.integer("seed", seed, 0)
    names = [checks.choice("learner", name, LEARNERS) for name in learners or ()]
    if learners is None:
        names, missing = installed_learners(), extras.advice("ppo")
        notes += [f"PPO was skipped: {missing}"] if missing else []
    budgets = {name: checkpoints_up_to(steps or LEARNERS[name], CHECKPOINTS) for name in names}
    runs = {name: training(name, env, budgets[name], seed) for name in names}

    began = time.perf_counter()
    best = solve(env)

    def row(name: str, outcome: Outcome, **more: Any) -> Row:
        gap = relative_gap(outcome.cost, best.cost)
        more["overspend"] = overspend(model.system, outcome.rates, OVERSPEND)
        return Row(name, outcome.cost, gap, outcome.rates, **more)

    rows = [row("optimal", best, seconds=time.perf_counter() - began, policy=best.policy)]
    for name, marks in budgets.items():
        curve, seconds = [], 0.0
        with progress_bar(f"{model.env_id}: training {name}", marks[-1], progress) as report:
            for mark in marks:
                began = time.perf_counter()
                policy = next(runs[name])
                seconds += time.perf_counter() - began
                outcome = measure(model, policy)
                curve.append((mark, relative_gap(outcome.cost, best.cost)))
                report(mark)
        rows.append(
            row(name, outcome, steps=mark, seconds=seconds, curve=tuple(curve), policy=policy)
        )

    free = model.resized(None)
    for name in ("never",) if model.constrained else ("greedy", "never"):
        rows.append(row(name, measure(model, baseline(name, model))))
    if model.buckets:
        try:
            rows.append(row("constrained bound", quiet_solve(free)))
        except SolverError as error:
            notes.append(f"The constrained bound was skipped: {error}")
        else:
            price = relative_gap(best.cost, rows[-1].cost)
            notes.insert(0, f"The buckets cost {price:z.2%} over the bound. Gaps are to 'optimal'.")
    for name in ("uniform", "random"):
        try:
            rows.append(row(f"{name} (no buckets)", measure(free, baseline(name, free))))
        except ValueError as error:  # the counters of uniform can pass the state limit
            notes.append(f"{name} was skipped: {error}")
    if over := [f"{row.name} by {row.overspend:.2%}" for row in rows if row.overspend]:
        notes.append(f"Over budget, which may lower the cost: {', '.join(over)}.")
    return Comparison(heading(model), tuple(rows), tuple(notes))
