"""One cell of a benchmark: one agent on one task with one seed."""

import copy
import platform
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from ..learning import LEARNERS, training
from ..policies.baselines import BASELINES, baseline
from ..scoring.evaluation import evaluate
from ..support.loading import resolve, summary

Agent = str | Callable[..., Any]
PACKAGES = ("token-envs", "gymnasium", "numpy", "scipy", "numba", "torch", "sb3-contrib")

# Agents seed global generators, so two must not run at once in a Dask worker's threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Cell:
    file: str
    task: str
    agent: str
    seed: int
    checkpoints: list[int]
    env: Any
    source: Agent

    def record(self, curve: list[Any], seconds: float, error: str | None) -> dict[str, Any]:
        key = {"task": self.task, "agent": self.agent, "seed": self.seed}
        return key | {"curve": curve, "seconds": seconds, "error": error, "versions": versions()}


def run_cell(cell: Cell) -> tuple[str, dict[str, Any]]:
    """The cell's file name and its record. An agent's failure is part of the record."""
    curve, error = [], None
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr):
        began = time.perf_counter()
        try:
            for steps, policy in _policies(cell):
                score = evaluate(cell.env, policy)
                curve.append({"steps": steps, "cost": score.cost, "gap": score.gap})
        except (Exception, SystemExit) as failure:
            curve, error = [], summary(failure)
        return cell.file, cell.record(curve, time.perf_counter() - began, error)


def _policies(cell: Cell) -> Iterator[tuple[int, Any]]:
    env, marks, source = copy.deepcopy(cell.env), cell.checkpoints, cell.source
    if isinstance(source, str) and source in BASELINES:
        result: Any = baseline(source, env)
    elif isinstance(source, str) and source in LEARNERS:
        result = training(source, env, marks, cell.seed)
    else:
        result = resolve(source)(env, list(marks), cell.seed)
    if not isinstance(result, Iterator | list):
        yield marks[-1], result
        return
    policies = iter(result)
    for steps in marks:
        if (policy := next(policies, None)) is None:
            raise ValueError(f"the agent gave no policy for the checkpoint at {steps:,} steps")
        yield steps, policy


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
