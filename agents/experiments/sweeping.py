"""Solve a system at every point of a grid of parameters."""

import copy
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from token_envs import checks
from token_envs.arrays import Env, Parameters
from token_envs.env import TokenEnv
from token_envs.model import Model

from ..adapters.environments.loading import remake
from ..adapters.environments.stacks import model_of
from ..adapters.inspecting.layers import added_layer_names, is_tabular, is_transparent
from ..adapters.tabulating.tabulation import policy_in
from ..api.scoring import evaluate
from ..planning.chains.averages import Outcome, relative_gap
from ..planning.errors import SolverError
from ..planning.optimum.solution import Solution
from ..planning.partial.solution import PartialSolution
from ..planning.solver import optimum_of, solve_model
from ..planning.uncapped import TOLERANCE, grown_parameters, uncapped_solution
from ..policies.base import check_size
from ..policies.baselines import BASELINES, simple_policy
from ..support.caveats import summary_of
from ..support.errors import collecting_warnings, warn, warn_of
from ..support.files import Document
from ..support.workers import run_all
from .sweep_table import REMARKS, Sweep, own_note

MAX_POINTS = 10_000
OPTIMAL = "optimal"

Grid = Mapping[str, Iterable[object]]
Policies = Sequence[object] | Mapping[str, object]
Extra = Callable[[Any, Any], Mapping[str, object]]


def sweep(
    env: str | Env,
    grid: Grid,
    *,
    policies: Policies = ("optimal",),
    extra: Extra | None = None,
    uncapped: bool | str | Sequence[str] = False,
    jobs: int = -1,
    progress: bool | None = None,
    **parameters: Any,
) -> Sweep:
    """The exact costs at every combination of some parameters' values.

    Args:
        env: An id, or an environment from `gym.make`, whose other parameters are then kept.
        grid: The values of each parameter, such as `{"alpha": [0.1, 0.2], "b_max": [5, None]}`.
            Up to 10,000 combinations.
        policies: A list, or a mapping from names. Each is "optimal", the name of a baseline, or
            anything that `evaluate` takes. A function whose one parameter is called `env` is called
            at each point, and returns the policy for it.
        extra: A function `(env, policy)` that returns a dict of further columns.
        uncapped: At each point, first grow the caps as `solve_uncapped` does. True grows
            `delta_max`; or name one parameter, or several. A column `final_NAME` gives each one.
        jobs: Processes; -1 is one per core. The results do not depend on it.
        progress: Show a progress bar. By default, only in a terminal.
        **parameters: Parameters that stay fixed.

    Returns:
        The table's `rows`, with `save` and `plot`. If some rows have a grave caveat, or no answer,
            one warning counts them.

    Raises:
        ValueError: Before any solving, if a point is not valid or its model is too large.

    Examples:
        >>> from token_agents import sweep
        >>> table = sweep("token_envs:TokenAoII-v0", {"b_max": [2, 5, None]})
        >>> [round(row["cost"], 3) for row in table.rows]
        [6.742, 5.968, 5.051]
    """
    named = _by_name(policies)
    if not isinstance(env, str) and not all(isinstance(each, str) for each in named.values()):
        _check_unwrapped(env)
    grow = "delta_max" if uncapped is True else None if uncapped is False else uncapped
    table = sweep_of(Work(named, extra, grow), env, grid, parameters, jobs, progress)
    _warn_once(table.rows)
    return table


@dataclass(frozen=True)
class Work:
    """What is done at each point.

    Attributes:
        policies: By name.
        grow: The parameters that lift the caps, if they are to be.
        method_for: Names the method that finds a model's optimum.
    """

    policies: Mapping[str, object]
    extra: Extra | None = None
    grow: str | Sequence[str] | None = None
    method_for: Callable[[Model], str] = lambda model: "auto"


class _Point(NamedTuple):
    """A model, and what makes it again with other caps."""

    model: Model
    spec: EnvSpec | None
    tabular: Env | None = None  # another library's environment, which its model cannot stand for

    @property
    def env(self) -> Env:
        return TokenEnv(self.model) if self.tabular is None else copy.deepcopy(self.tabular)


def sweep_of(
    work: Work, env: str | Env, grid: Grid, fixed: Parameters, jobs: int, progress: bool | None
) -> Sweep:
    """`sweep` with no warning."""
    settings = _points(grid)
    points = _Points(env, fixed, settings, work)
    for number in range(len(points)):  # each is checked, and then let go until its turn
        title = points[number].model.env_id or "System"
    by_point = run_all(partial(_solve_point, work), points, jobs, "solving", progress)

    columns = _result_columns(list(itertools.chain.from_iterable(by_point)), grid)
    blank = dict.fromkeys(columns, math.nan)
    rows = []
    for setting, results in zip(settings, by_point, strict=True):
        rows += [setting | blank | result for result in results]
    return Sweep(title, tuple(grid), rows)


def _by_name(policies: Policies) -> dict[str, object]:
    """In a list, a function goes by its own name, and anything else by its place."""
    if isinstance(policies, Mapping):
        named = {str(name): policy for name, policy in policies.items()}
    else:
        is_one = isinstance(policies, str) or not np.iterable(policies)
        named = {}
        for place, policy in enumerate([policies] if is_one else policies, start=1):
            name = policy if isinstance(policy, str) else getattr(policy, "__name__", "")
            if not isinstance(policy, str) and (not name.isidentifier() or name in named):
                name = f"policy {place}"
            named[name] = policy
    for policy in named.values():
        if isinstance(policy, str) or not _may_act(policy):
            checks.choice("policy", policy, [OPTIMAL, *BASELINES])
    return named or {OPTIMAL: OPTIMAL}


def _may_act(agent: object) -> bool:
    return callable(policy_in(agent)) or hasattr(agent, "predict")


def _check_unwrapped(env: Env) -> None:
    if not is_transparent(env):
        raise ValueError(
            f"each point is made afresh, so your policies would not see it through "
            f"{' around '.join(added_layer_names(env))}; pass the bare environment, and let each "
            "policy transform its own observations"
        )


def _points(grid: Grid) -> list[Parameters]:
    """Every combination of the grid's values."""
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must map at least one parameter to its values, got {grid!r}")
    axes = []
    for name, values in grid.items():
        if isinstance(values, str) or not np.iterable(values):
            raise ValueError(f"the values of {name} must be a list, got {values!r}")
        enough = itertools.islice(values, MAX_POINTS + 1)
        axes.append([value.item() if isinstance(value, np.generic) else value for value in enough])
    if not 0 < math.prod(map(len, axes)) <= MAX_POINTS:
        sizes = " x ".join(f"{len(axis):,}" for axis in axes)
        raise ValueError(f"a grid must have from 1 to {MAX_POINTS:,} points, got {sizes} or more")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


@dataclass(frozen=True)
class _Points:
    """A sweep's points. Each is built when it is asked for."""

    env: str | Env
    fixed: Parameters
    settings: list[Parameters]
    work: Work

    def __len__(self) -> int:
        return len(self.settings)

    def __getitem__(self, number: int) -> _Point:
        parameters = self.fixed | self.settings[number]
        try:
            made = remake(self.env, parameters)
            model = model_of(made)
            check_size(model.layout.size)
            if self.work.grow is None:
                return _Point(model, None, made if is_tabular(made) else None)
            grown_parameters(model, self.work.grow)
        except ValueError as error:
            raise ValueError(f"at {self.settings[number]}: {error}") from None
        return _Point(model, made.unwrapped.spec)  # a worker may not know the id


def _solve_point(work: Work, point: _Point) -> list[Document]:
    """One result for each policy. A warning or a refusal becomes its note."""
    model = point.model
    best = None
    sizes = {}
    if work.grow is not None and point.spec is not None:
        rebuild = partial(_remade, point.spec)
        try:
            with collecting_warnings():  # the solution lists them
                model, best = uncapped_solution(model, rebuild, work.grow, TOLERANCE)
        except (SolverError, ValueError) as error:
            return [_no_answer(name) | {"note": str(error)} for name in work.policies]
        sizes = {f"final_{name}": size for name, size in grown_parameters(model, work.grow).items()}

    point = point._replace(model=model)
    results = []
    for name, source in work.policies.items():
        result = _no_answer(name)
        refusals = []
        with collecting_warnings() as caught:
            try:
                policy, columns = _score(source, point, work.method_for(model), best)
            except (SolverError, ValueError) as error:
                refusals.append(str(error))
            else:
                result |= columns | sizes
                if work.extra:
                    result |= work.extra(point.env, policy)
        notes = [str(warning) for warning in caught] + refusals
        results.append(result | {"note": "; ".join(dict.fromkeys(notes))})
    return results


def _remade(spec: EnvSpec, changes: Parameters) -> Model:
    return model_of(gym.make(spec, **changes))


def _no_answer(name: str) -> Document:
    return {"policy": name, "cost": math.nan, "gap": math.nan, "caveats": ()}


def _score(
    source: Any, point: _Point, method: str, best: Solution | None
) -> tuple[object, Document]:
    """The policy that `source` stands for, and its columns. `best` is the optimum, if known."""
    model = point.model
    policy = source
    outcome: Outcome
    if isinstance(source, str) and source == OPTIMAL:
        outcome = best or solve_model(model, method, with_caps=True)
        warn_of(outcome.caveats, "cap")
        policy = outcome.policy
        gap = 0.0
        if isinstance(outcome, PartialSolution):
            optimum_of(model).keep(outcome)
            gap = relative_gap(outcome.cost, outcome.lower_bound)
            outcome._noting(outcome._caveats_of_a_gap)
    else:
        if isinstance(source, str):
            policy = simple_policy(source, model)
        elif _takes_env(source):
            policy = source(point.env)
        outcome = evaluate(model if point.tabular is None else point.tabular, policy)
        gap = outcome.gap
    columns = {"cost": outcome.cost, "gap": gap, "at_cap": outcome.at_cap}
    for budget, rate in zip(model.system.budgets, outcome.rates, strict=True):
        columns[f"rate_{budget}"] = rate
    return policy, columns | {"caveats": outcome.caveats}


def _takes_env(source: Any) -> bool:
    try:
        parameters = inspect.signature(source).parameters.values()
    except (TypeError, ValueError):
        return False
    return [each.name for each in parameters if each.default is each.empty] == ["env"]


def _result_columns(results: list[Document], grid: Grid) -> list[str]:
    """The columns that any result has, with the remarks last."""
    names = dict.fromkeys(name for result in results for name in result if name not in REMARKS)
    columns = [*names, *REMARKS]
    clashes = set(grid) & set(columns)
    if clashes:
        raise ValueError(f"{min(clashes)!r} names both a parameter and a result; rename one")
    return columns


def _warn_once(rows: list[Document]) -> None:
    notes = [note for note in map(own_note, rows) if note]
    summaries = [summary_of([row["caveats"] for row in rows])]
    if notes:
        summaries.insert(0, f"{len(notes)} of {len(rows)} rows have a note, such as: {notes[0]}")
    if any(summaries):
        warn(". And ".join(filter(None, summaries)))
