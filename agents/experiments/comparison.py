"""Score the baselines and the learners of one environment against its optimum."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from token_envs import checks
from token_envs.arrays import Env
from token_envs.model import Model

from ..adapters.environments.stacks import is_fleet, model_of, problem_of
from ..api.solving import solve
from ..api.training import training
from ..fleets.comparison import compare_fleet
from ..learning.environments import holding
from ..learning.registry import LEARNERS, checkpoints_up_to, default_learners, step_count
from ..learning.training import timed_checkpoints
from ..planning.chains.averages import Outcome, overspend, relative_gap
from ..planning.errors import SolverError
from ..planning.optimum.solution import Solution
from ..planning.solver import solve_model
from ..policies.base import heading
from ..policies.baselines import simple_policy
from ..scoring.evaluation import OVERSPEND, measure
from ..scoring.explaining.diagnosis import largest_cause
from ..scoring.standings import Comparison, Row
from ..support import extras

CHECKPOINTS = 25


def compare(
    env: Env,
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

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import compare
        >>> comparison = compare(gym.make("token_envs:TokenAoII-v0"), ["q_learning"], steps=1000)
        >>> [row.name for row in comparison.rows[:3]]
        ['optimal', 'q_learning', 'greedy']
    """
    problem = problem_of(env)
    steps = None if steps is None else step_count(steps)
    checks.integer("seed", seed, 0)
    notes = []
    if learners is None:
        learners = default_learners()
        advice = extras.advice("ppo")
        if advice:
            notes.append(f"PPO was skipped: {advice}")
    names = [checks.choice("learner", name, LEARNERS) for name in learners]
    allowances = {name: steps or LEARNERS[name] for name in names}

    if is_fleet(problem):
        return compare_fleet(env, allowances, seed, notes, progress)
    return _compare_sensor(env, allowances, seed, notes, progress)


def _compare_sensor(
    env: Env, steps: Mapping[str, int], seed: int, notes: Sequence[str], progress: bool | None
) -> Comparison:
    model = model_of(env)
    checkpoints = {name: checkpoints_up_to(most, CHECKPOINTS) for name, most in steps.items()}
    # Each is started now, so that a learner which does not suit is refused before any solving.
    trainings = {name: training(name, env, checkpoints[name], seed) for name in steps}

    began = time.perf_counter()
    best = cast(Solution, solve(env))
    optimum = best.lower_bound if model.system.hidden else best.cost
    table = _Standings(model, optimum, list(notes))
    name = "best controller" if model.system.hidden else "optimal"
    table.add(name, best, seconds=time.perf_counter() - began, policy=best.policy)

    for name, policies in trainings.items():
        curve = []
        label = f"{model.env_id}: training {name}"
        with holding(name, env):
            for checkpoint in timed_checkpoints(policies, checkpoints[name], label, progress):
                outcome = measure(model, checkpoint.policy)
                curve.append((checkpoint.steps, relative_gap(outcome.cost, optimum)))
        table.add(
            name,
            outcome,
            steps=checkpoint.steps,
            seconds=checkpoint.seconds,
            curve=tuple(curve),
            policy=checkpoint.policy,
            cause=largest_cause(model, checkpoint.policy),
        )

    table.add_baselines()
    table.note_overspending()
    if not model.system.hidden:
        return Comparison(heading(model), tuple(table.rows), tuple(table.notes))
    note = f"Gaps are to the lower bound, {optimum:.6f}. The full view costs {best.full_view:.6f}."
    return Comparison(heading(model), tuple(table.rows), (note, *table.notes), gap_to="bound")


@dataclass
class _Standings:
    """The rows and the notes of one sensor's comparison, as they are gathered."""

    model: Model
    optimum: float
    notes: list[str]
    rows: list[Row] = field(default_factory=list)

    def add(self, name: str, outcome: Outcome, **details: Any) -> None:
        gap = relative_gap(outcome.cost, self.optimum)
        excess = overspend(self.model.system, outcome.rates, OVERSPEND)
        details |= {"overspend": excess, "caveats": outcome.caveats}
        self.rows.append(Row(name, outcome.cost, gap, outcome.rates, **details))

    def add_baselines(self) -> None:
        model = self.model
        if model.system.idle is None:
            self.add("random", measure(model, simple_policy("random", model)))
            return
        without_buckets = model.resized(None)
        if not model.constrained:
            self.add("greedy", measure(model, simple_policy("greedy", model)))
        self.add("never", measure(model, simple_policy("never", model)))
        if model.system.budgets and not (model.constrained or model.system.hidden):
            self._add_constrained_bound(without_buckets)
        for name in ("uniform", "random"):
            try:
                policy = simple_policy(name, without_buckets)
                self.add(f"{name} (no buckets)", measure(without_buckets, policy))
            except ValueError as error:  # the counters of uniform can pass the state limit
                self.notes.append(f"{name} was skipped: {error}")

    def note_overspending(self) -> None:
        over = [f"{row.name} by {row.overspend:.2%}" for row in self.rows if row.overspend]
        if over:
            self.notes.append(f"Over budget, which may lower the cost: {', '.join(over)}.")

    def _add_constrained_bound(self, without_buckets: Model) -> None:
        try:
            bound = solve_model(without_buckets, with_caps=True)
        except SolverError as error:
            self.notes.append(f"The constrained bound was skipped: {error}")
            return
        self.add("constrained bound", bound)
        loss = relative_gap(self.optimum, bound.cost)
        self.notes.insert(0, f"The buckets cost {loss:z.2%} over the bound. Gaps are to 'optimal'.")
