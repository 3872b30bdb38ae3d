"""Solve a system at every point of a grid of parameters."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.env import TokenEnv
from token_envs.model import Model

from ..planning.baselines import baseline
from ..planning.solver import quiet_solve
from ..policies.baselines import BASELINES
from ..scoring.evaluation import evaluate
from ..support.files import PathLike, write_csv
from ..support.limits import SolverError, check_size
from ..support.loading import make
from ..support.stacks import model_of
from ..support.text import aligned
from .parallel import run_all

FORMAT_VERSION = 1
MAX_POINTS = 10_000

Extra = Callable[[Any, Any], Mapping[str, Any]]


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
    rows: list[dict[str, Any]]

    def __str__(self) -> str:
        columns = [name for name in self.rows[0] if name != "note"]
        cells = [[self._cell(name, row[name]) for name in columns] for row in self.rows]
        notes = ["", *(row["note"] for row in self.rows)]
        lines = (
            f"{a}  {b}".rstrip() for a, b in zip(aligned([columns, *cells]), notes, strict=True)
        )
        return "\n".join([self.title, *lines])

    def save(self, path: PathLike) -> None:
        """Write the table as CSV.

        Args:
            path: The file to write.

        Raises:
            OSError: If it cannot be written.
        """
        rows = [
            row
            | {name: "none" for name in self.parameters if row[name] is None}
            | {"format_version": FORMAT_VERSION}
            for row in self.rows
        ]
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
        labels = [*self.parameters, "policy"]
        checks.choice("column", y, [name for name in self.rows[0] if name not in [*labels, "note"]])
        labels.remove(x)
        style.save(grid_figure(self.title, self.rows, x, y, labels), path)

    def _cell(self, name: str, value: Any) -> str:
        if name in self.parameters or not isinstance(value, float):
            return str(value)
        return f"{value:z.2%}" if name in ("gap", "at_cap") else f"{value:.6f}"


def sweep(
    env: Any,
    grid: Mapping[str, Iterable[Any]],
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
    """
    names = [policies] if isinstance(policies, str) else list(policies) or ["optimal"]
    names = [checks.choice("policy", name, ["optimal", *BASELINES]) for name in names]
    points = _points(grid)
    models = [_model(env, parameters, point) for point in points]
    work = partial(_results, names, extra)
    results = zip(points, run_all(work, models, jobs, "solving", progress), strict=True)
    rows = [(point, found) for point, each in results for found in each]
    columns = [
        *dict.fromkeys(name for _, found in rows for name in found if name != "note"),
        "note",
    ]
    if clash := set(grid) & set(columns):
        raise ValueError(f"{min(clash)!r} names both a parameter and a result; rename one")
    if noted := [found["note"] for _, found in rows if found["note"]]:
        warnings.warn(
            f"{len(noted)} of {len(rows)} rows have a note, such as: {noted[0]}",
            RuntimeWarning,
            stacklevel=2,
        )
    table = [point | dict.fromkeys(columns, math.nan) | found for point, found in rows]
    return Sweep(models[0].env_id or "System", tuple(grid), table)


def _points(grid: Mapping[str, Iterable[Any]]) -> list[dict[str, Any]]:
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid must map at least one parameter to its values, got {grid!r}")
    axes = []
    for name, values in grid.items():
        if isinstance(values, str) or not np.iterable(values):
            raise ValueError(f"the values of {name} must be a list, got {values!r}")
        some = itertools.islice(values, MAX_POINTS + 1)
        axes.append([value.item() if isinstance(value, np.generic) else value for value in some])
    if not 0 < math.prod(map(len, axes)) <= MAX_POINTS:
        sizes = " x ".join(f"{len(axis):,}" for axis in axes)
        raise ValueError(f"a grid must have from 1 to {MAX_POINTS:,} points, got {sizes} or more")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def _model(env: Any, fixed: dict[str, Any], point: dict[str, Any]) -> Model:
    spec = getattr(getattr(env, "unwrapped", None), "spec", None)
    if spec is None and not isinstance(env, str):
        raise ValueError(f"expected an id, or an environment from gym.make, got {env!r}")
    try:
        given = fixed | point
        model = model_of(make(env, given) if spec is None else gym.make(spec, **given))
        check_size(model.layout.size)
    except ValueError as error:
        raise ValueError(f"at {point}: {error}") from None
    return model


def _results(names: list[str], extra: Extra | None, model: Model) -> list[dict[str, Any]]:
    rows = []
    for name in names:
        row: dict[str, Any] = {"policy": name, "cost": math.nan, "gap": math.nan}
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                policy, result = _scored(name, model)
            except (SolverError, ValueError) as error:
                warnings.warn(str(error), stacklevel=1)
            else:
                row |= {
                    "cost": result.cost,
                    "gap": getattr(result, "gap", 0.0),
                    "at_cap": result.at_cap,
                }
                budgets = (f"rate_{budget}" for budget in model.system.budgets)
                row |= dict(zip(budgets, result.rates, strict=True))
                row |= extra(TokenEnv(model), policy) if extra else {}
        rows.append(row | {"note": "; ".join(dict.fromkeys(str(w.message) for w in caught))})
    return rows


def _scored(name: str, model: Model) -> tuple[Any, Any]:
    if name == "optimal":
        best = quiet_solve(model)
        return best.policy, best
    policy = baseline(name, model)
    return policy, evaluate(model, policy)
