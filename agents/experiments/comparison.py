"""Score the baselines and the learners of one environment against its optimum."""

import time
from collections.abc import Sequence
from typing import Any

from token_envs import checks
from token_envs.fleets.model import Fleet

from ..learning import LEARNERS, checkpoints_up_to, installed_learners, step_count, training
from ..planning.baselines import baseline
from ..planning.outcome import Outcome, overspend, relative_gap
from ..planning.solver import quiet_solve, solve
from ..scoring.evaluation import OVERSPEND, measure
from ..support import extras
from ..support.limits import SolverError
from ..support.progress import progress_bar
from ..support.stacks import problem_of
from ..support.text import heading
from .fleet_comparison import compare_fleet
from .standings import Comparison, Row

CHECKPOINTS = 25


def compare(
    env: Any,
    learners: Sequence[str] | None = None,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool | None = None,
) -> Comparison:
    """Train the learners, and score them and the baselines exactly.

    On a fleet of over 250,000 states the costs are sampled, and the gaps are to the relaxed bound.

    Args:
        env: The environment.
        learners: By default, all that are installed.
        steps: Training steps for every learner. By default, each has its own.
        seed: The learners' seed.
        progress: Show progress bars. By default, only in a terminal.

    Returns:
        The `title`, `rows`, `notes` and `gap_to`. Printing it gives a table.

    Raises:
        ValueError: If a learner is unknown or does not suit `env`, or the model is too large.
        SolverError: If the optimum cannot be certified.
    """
    model, notes = problem_of(env), list[str]()
    steps = None if steps is None else step_count(steps)
    checks.integer("seed", seed, 0)
    names = [checks.choice("learner", name, LEARNERS) for name in learners or ()]
    if learners is None:
        names, missing = installed_learners(), extras.advice("ppo")
        notes += [f"PPO was skipped: {missing}"] if missing else []
    if isinstance(model, Fleet):
        return compare_fleet(env, {n: steps or LEARNERS[n] for n in names}, seed, notes, progress)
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
