"""Solve a system at every point of a grid of parameters."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.arrays import Env, Parameters
from token_envs.env import TokenEnv
from token_envs.model import Model
from token_envs.printing import printable

from .. import api
from ..adapters import make, model_of
from ..planning.errors import SolverError
from ..planning.outcome import Outcome
from ..planning.solver import solve_model
from ..policies.baselines import BASELINES, simple_policy
from ..policies.limits import check_size
from ..support.errors import collecting_warnings, warn
from ..support.files import Document, PathLike, write_csv
from ..support.text import aligned
from ..support.workers import run_all

FORMAT_VERSION = 1
MAX_POINTS = 10_000

Grid = Mapping[str, Iterable[object]]
MethodFor = Callable[[Model], str]
Extra = Callable[[TokenEnv, Any], Mapping[str, object]]


@dataclass(frozen=True, eq=False)
class Sweep:
    """A tidy table, which `pandas.DataFrame(sweep.rows)` takes. Printing it shows it.

    Attributes:
        title: The id.
        parameters: The names of those that were varied.
        rows: One per point and policy: those parameters, `policy`, `cost`, `gap`, `at_cap`, a
            `rate_NAME` for each budget, any extra columns, and a `note`. Where there is no answer,
            the numbers are NaN and the note says why.
    """

    title: str
    parameters: tuple[str, ...]
    rows: list[Document]

    def __str__(self) -> str:
        columns = [name for name in self.rows[0] if name != "note"]
        body = [[self._format(name, row[name]) for name in columns] for row in self.rows]
        header, *lines = aligned([columns, *body])
        pairs = zip(lines, self.rows, strict=True)
        with_notes = [f"{line}  {row['note']}".rstrip() for line, row in pairs]
        return printable("\n".join([self.title, header, *with_notes]))

    def save(self, path: PathLike) -> None:
        """Write the table as CSV.

        Args:
            path: The file to write.

        Raises:
            OSError: If it cannot be written.
        """
        rows = [row | {"format_version": FORMAT_VERSION} for row in self.rows]
        for row, name in itertools.product(rows, self.parameters):
            if row[name] is None:
                row[name] = "none"
        write_csv(path, list(rows[0]), rows)

    def plot(self, path: PathLike, x: str | None = None, y: str = "cost") -> None:
        """Draw one line for each policy and each value of the other parameters.

        Args:
            path: The image to write: PNG, PDF or SVG.
            x: The parameter across. By default, the first.
            y: The column up.

        Raises:
            ValueError: If `x` or `y` is unknown.
        """
        from ..support import style
        from .sweep_plot import grid_figure

        x = checks.choice("parameter", x or self.parameters[0], self.parameters)
        keys = [*self.parameters, "policy"]
        results = [name for name in self.rows[0] if name not in (*keys, "note")]
        checks.choice("column", y, results)
        others = [name for name in keys if name != x]
        style.save(grid_figure(self.title, self.rows, x, y, others), path)

    def _format(self, column: str, value: object) -> str:
        if column in self.parameters or not isinstance(value, float):
            return str(value)
        if column in ("gap", "at_cap"):
            return f"{value:z.2%}"
        return f"{value:.6f}"


def sweep(
    env: str | Env,
    grid: Grid,
    *,
    policies: Sequence[str] = ("optimal",),
    extra: Extra | None = None,
    jobs: int = -1,
    progress: bool | None = None,
    **parameters: Any,
) -> Sweep:
    """The exact costs at every combination of some parameters' values.

    Args:
        env: An id, or an environment from `gym.make`, whose other parameters are then kept.
        grid: The values of each parameter, such as `{"alpha": [0.1, 0.2], "b_max": [5, None]}`.
            Up to 10,000 combinations.
        policies: "optimal", or the names of baselines.
        extra: A function `(env, policy)` that returns a dict of further columns.
        jobs: Processes; -1 is one per core. The results do not depend on it.
        progress: Show a progress bar. By default, only in a terminal.
        **parameters: Parameters that stay fixed.

    Returns:
        The table's `rows`, with `save` and `plot`.

    Raises:
        ValueError: Before any solving, if a point is not valid or its model is too large.

    Examples:
        >>> from token_agents import sweep
        >>> table = sweep("token_envs:TokenAoII-v0", {"b_max": [2, 5, None]})
        >>> [round(row["cost"], 3) for row in table.rows]
        [6.742, 5.968, 5.051]
    """
    return sweep_by(lambda model: "auto", env, grid, policies, extra, jobs, progress, parameters)


def sweep_by(
    method_for: MethodFor,
    env: str | Env,
    grid: Grid,
    policies: Sequence[str],
    extra: Extra | None,
    jobs: int,
    progress: bool | None,
    parameters: Parameters,
) -> Sweep:
    """`sweep`, with each optimum found by the method that `method_for` names."""
    if isinstance(policies, str):
        policies = [policies]
    names = list(policies) or ["optimal"]
    for name in names:
        checks.choice("policy", name, ["optimal", *BASELINES])
    points = _points(grid)
    models = [_model_at(env, parameters, point) for point in points]
    by_point = run_all(
        partial(_solve_point, method_for, names, extra), models, jobs, "solving", progress
    )

    all_results = list(itertools.chain.from_iterable(by_point))
    columns = _result_columns(all_results, grid)
    _warn_of_notes(all_results)
    blank = dict.fromkeys(columns, math.nan)
    rows = []
    for point, results in zip(points, by_point, strict=True):
        rows += [point | blank | result for result in results]
    return Sweep(models[0].env_id or "System", tuple(grid), rows)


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


def _model_at(env: str | Env, fixed: Parameters, point: Parameters) -> Model:
    spec = getattr(getattr(env, "unwrapped", None), "spec", None)
    if spec is None and not isinstance(env, str):
        raise ValueError(f"expected an id, or an environment from gym.make, got {env!r}")
    parameters = fixed | point
    try:
        made = make(str(env), parameters) if spec is None else gym.make(spec, **parameters)
        model = model_of(made)
        check_size(model.layout.size)
    except ValueError as error:
        raise ValueError(f"at {point}: {error}") from None
    return model


def _solve_point(
    method_for: MethodFor, names: list[str], extra: Extra | None, model: Model
) -> list[Document]:
    """One result for each policy. A warning or a refusal becomes its note."""
    results = []
    for name in names:
        result: Document = {"policy": name, "cost": math.nan, "gap": math.nan}
        refusals = []
        with collecting_warnings() as caught:
            try:
                policy, columns = _score(name, model, method_for(model))
            except (SolverError, ValueError) as error:
                refusals.append(str(error))
            else:
                result |= columns
                if extra:
                    result |= extra(TokenEnv(model), policy)
        notes = [str(warning) for warning in caught] + refusals
        result["note"] = "; ".join(dict.fromkeys(notes))
        results.append(result)
    return results


def _score(name: str, model: Model, method: str) -> tuple[object, Document]:
    """The policy of this name, and its columns."""
    policy: object
    outcome: Outcome
    if name == "optimal":
        outcome = solve_model(model, method)
        policy = outcome.policy
        gap = 0.0
    else:
        policy = simple_policy(name, model)
        outcome = api.evaluate(model, policy)
        gap = outcome.gap
    columns = {"cost": outcome.cost, "gap": gap, "at_cap": outcome.at_cap}
    for budget, rate in zip(model.system.budgets, outcome.rates, strict=True):
        columns[f"rate_{budget}"] = rate
    return policy, columns


def _result_columns(results: list[Document], grid: Grid) -> list[str]:
    """The columns that any result has, with the note last."""
    names = dict.fromkeys(name for result in results for name in result if name != "note")
    columns = [*names, "note"]
    clashes = set(grid) & set(columns)
    if clashes:
        raise ValueError(f"{min(clashes)!r} names both a parameter and a result; rename one")
    return columns


def _warn_of_notes(results: list[Document]) -> None:
    notes = [result["note"] for result in results if result["note"]]
    if notes:
        warn(f"{len(notes)} of {len(results)} rows have a note, such as: {notes[0]}")
