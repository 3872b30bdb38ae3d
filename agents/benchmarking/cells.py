"""One cell of a benchmark: one agent on one task with one seed."""

import copy
import json
import math
import os
import platform
import sys
import threading
import time
from collections.abc import Generator, Iterator
from contextlib import closing, redirect_stdout, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from token_envs.fleets.model import Fleet

from ..learning import LEARNERS, training
from ..planning.baselines import baseline
from ..planning.fleets.baselines import FLEET_BASELINES
from ..policies.baselines import BASELINES
from ..support import stacks
from ..support.files import write_text
from ..support.loading import resolve, summary
from .clock import Clock, TimeUp
from .gaps import scores
from .meter import Allowance, metering
from .views import FleetViews, Views

PACKAGES = ("token-envs", "gymnasium", "numpy", "scipy", "numba", "torch", "sb3-contrib")

# Agents seed global generators, so two must not run at once in a Dask worker's threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Cell:
    """A run to be made.

    Attributes:
        parent: The id of the process that runs the benchmark.
        notes: A file where a worker leaves what it has so far, in case it dies.
    """

    file: str
    task: str
    agent: str
    seed: int
    checkpoints: list[int]
    env: Any
    references: dict[str, Any]
    source: Any
    fingerprint: dict[str, str]
    time_limit: float | None
    parent: int
    notes: Path

    def record(self, curve: list[Any], seconds: float, error: str | None) -> dict[str, Any]:
        key = {"task": self.task, "agent": self.agent, "seed": self.seed}
        origin = {"versions": versions(), "fingerprint": self.fingerprint}
        return key | {"curve": curve, "seconds": seconds, "error": error} | origin

    @property
    def lateness(self) -> str:
        return f"the run passed its time limit of {self.time_limit:g} s"

    def leave_notes(self, curve: list[Any], began: float, left: float | None) -> None:
        deadline = time.time() + (math.inf if left is None else left)
        with suppress(OSError):  # on another machine
            write_text(self.notes, json.dumps([curve, began, deadline]))

    def remains(self) -> tuple[dict[str, Any], bool]:
        """The record of a run whose process has died, and whether its time was up."""
        curve, began, deadline = [], time.time(), math.inf
        with suppress(OSError):
            curve, began, deadline = json.loads(self.notes.read_text())
        late = time.time() > deadline
        error = self.lateness if late else "the worker process died"
        return self.record(curve, time.time() - began, error), late


def run_cell(cell: Cell) -> tuple[str, dict[str, Any]]:
    """The cell's file name and its record. An agent's failure is part of the record."""
    curve, error = list[Any](), None
    with _ONE_AT_A_TIME, redirect_stdout(sys.stderr):
        began, model = time.time(), stacks.problem_of(cell.env)
        clock = Clock(cell.time_limit, may_exit=os.getpid() != cell.parent)
        try:
            with closing(_tables(cell)) as tables:
                while not curve or curve[-1]["steps"] < cell.checkpoints[-1]:
                    cell.leave_notes(curve, began, clock.left)
                    with clock.running():
                        steps, taken, seen = next(tables)
                    curve.append(
                        {"steps": steps, "taken": taken} | scores(model, seen, cell.references)
                    )
        except TimeUp:
            error = cell.lateness
        except (Exception, SystemExit) as failure:
            error = summary(failure)
        return cell.file, cell.record(curve, time.time() - began, error)


def _tables(cell: Cell) -> Generator[tuple[int, int | None, Any]]:
    """At each checkpoint: its mark, the steps really taken, and the policy as `scores` takes it."""
    env, marks = copy.deepcopy(cell.env), cell.checkpoints
    with metering(stacks.bases(env)[0]) as meter:
        views = (FleetViews if isinstance(stacks.problem_of(env), Fleet) else Views)(env, meter)
        with views.watching():
            result = _start(cell, env)
        if not isinstance(result, Iterator | list):
            result, marks = [result], marks[-1:]
        offers, allowance = iter(result), Allowance(marks)
        for mark in marks:
            with views.watching():
                offer = next(offers, None)
            if offer is None:
                raise ValueError(f"the agent gave no policy for the checkpoint at {mark:,} steps")
            policy, declared = _unpacked(offer)
            taken = meter.steps or _own_count(policy)
            allowance.check(taken, max(meter.rollout, _own_rollout(policy)))
            # A list does not show when its earlier policies were made.
            known = mark == marks[-1] or not isinstance(result, list)
            yield mark, taken if known else None, views.table(policy, declared)


def _start(cell: Cell, env: Any) -> Any:
    source = cell.source
    if isinstance(source, str) and source in BASELINES | FLEET_BASELINES:
        return baseline(source, env)
    if isinstance(source, str) and source in LEARNERS:
        return training(source, env, cell.checkpoints, cell.seed)
    return resolve(source)(env, list(cell.checkpoints), cell.seed)


def _unpacked(offer: Any) -> tuple[Any, Any]:
    if type(offer) is not tuple:
        return offer, None
    if len(offer) != 2 or not stacks.is_env(offer[1]):
        raise ValueError(f"an agent must give a policy, or (policy, env), got {offer!r}")
    return offer


def _own_count(policy: Any) -> int:
    """A Stable-Baselines3 model knows of steps in workers that made their own environments."""
    own = getattr(policy, "get_env", lambda: None)()
    return int(policy.num_timesteps) if own is not None and stacks.has_workers(own) else 0


def _own_rollout(policy: Any) -> int:
    return int(getattr(policy, "n_steps", 0) * getattr(policy, "n_envs", 0))


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
