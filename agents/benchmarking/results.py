"""A benchmark's folder: its settings, and one file for each finished cell."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np
from scipy import stats

from token_envs.arrays import Floats

from ..support.files import PathLike, plain, read_json, write_json

VERSION = 2
SETTINGS, CELLS, LOCK = "benchmark.json", "cells", ".lock"
SINCE_VERSION_2 = ("taken", "rates", "overspend", "interval")


@dataclass(frozen=True, eq=False, repr=False)
class BenchmarkResults:
    """What a benchmark has recorded so far.

    Attributes:
        settings: The suite, tasks, agents, checkpoints and seeds.
        references: For each task, the `optimum` and the gap of `greedy`, computed for this run.
            A large fleet has a `lower_bound`, and None for its optimum.
        cells: One record per run: its `curve` as far as it got, any `error`, `seconds` and
            `versions`.
    """

    settings: dict[str, Any]
    references: dict[str, dict[str, Any]]
    cells: list[dict[str, Any]]

    @classmethod
    def load(cls, folder: PathLike) -> "BenchmarkResults":
        """Read a benchmark, finished or not.

        Args:
            folder: Written by `benchmark`, in this release or an earlier one.

        Returns:
            What the folder holds.

        Raises:
            ValueError: If a file is damaged, or from a later release.
            OSError: If the folder holds no benchmark.
        """
        head = read_json(Path(folder, SETTINGS), "benchmark", VERSION)
        try:
            settings, cells = head["settings"], []
            for name, *_ in cell_names(settings):
                if (path := Path(folder, CELLS, name)).exists():
                    cells.append(read_json(path, "benchmark cell", VERSION))
                    for point in cells[-1]["curve"]:  # JSON has no infinity
                        point["gap"] = math.inf if point["gap"] is None else point["gap"]
            return cls(settings, head["references"], cells)
        except (KeyError, TypeError) as error:
            raise ValueError(f"the benchmark in {folder} is damaged: {error!r}") from None

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One row per task, agent, seed and checkpoint, ready for `pandas.DataFrame`.

        `steps` is the checkpoint, and `taken` the steps counted by then. `rates` has one entry for
        each budget, and `overspend` is the largest share by which one is passed. These three are
        None where they were not recorded. `gap_to` is "optimum", or "bound" for a large fleet,
        which has a `lower_bound` and an `interval` around its sampled cost.
        """
        return [
            {key: cell[key] for key in ("task", "agent", "seed")}
            | point
            | {key: self.references[cell["task"]].get(key) for key in ("optimum", "lower_bound")}
            | {"gap_to": "bound" if "lower_bound" in self.references[cell["task"]] else "optimum"}
            | {key: point.get(key) for key in SINCE_VERSION_2}
            for cell in self.cells
            for point in cell["curve"]
        ]

    @property
    def exact(self) -> bool:
        """Whether every gap is exact, and none is to a bound."""
        return not any("lower_bound" in known for known in self.references.values())

    @property
    def failures(self) -> list[dict[str, Any]]:
        """The cells that ended in an error."""
        return [cell for cell in self.cells if cell["error"]]

    def gaps(self, task: str, agent: str) -> dict[int, Floats]:
        """At each checkpoint, the gap of every seed that reached it."""
        found: dict[int, list[float]] = {}
        for cell in self.cells:
            for point in cell["curve"] if (cell["task"], cell["agent"]) == (task, agent) else ():
                found.setdefault(point["steps"], []).append(point["gap"])
        return {steps: np.array(found[steps]) for steps in sorted(found)}

    def iqm(self, agent: str, steps: int | None = None) -> tuple[float, float, float] | None:
        """The interquartile mean of the gap over tasks and seeds, and its 95% interval.

        The bootstrap resamples the seeds within each task (Agarwal et al., 2021). It is None
        unless every run finished, since a mean over fewer tasks would not be comparable.

        Args:
            agent: The agent's label.
            steps: A checkpoint; by default the last.

        Returns:
            The mean, and the interval's two ends.
        """
        steps = steps or self.settings["agents"][agent]["checkpoints"][-1]
        samples = [self.gaps(task, agent).get(steps, ()) for task in self.settings["tasks"]]
        if any(len(sample) < len(self.settings["seeds"]) for sample in samples):
            return None

        def statistic(*tasks: Any, axis: int = -1) -> Any:
            return stats.trim_mean(np.concatenate(tasks, axis), 0.25, axis)

        middle = float(statistic(*samples))
        if len(samples[0]) < 2 or not np.isfinite(samples).all():
            return middle, math.nan, math.nan
        interval = stats.bootstrap(
            samples, statistic, n_resamples=2000, method="percentile", rng=0
        ).confidence_interval
        return middle, float(interval.low), float(interval.high)


def cell_names(settings: dict[str, Any]) -> Iterator[tuple[str, str, str, int]]:
    """Each cell's file, task, agent and seed. Files are numbered, so any name is safe."""
    for a, agent in enumerate(settings["agents"]):
        for t, task in enumerate(settings["tasks"]):
            for seed in settings["seeds"]:
                yield f"agent{a}-task{t}-seed{int(seed)}.json", task, agent, seed


@contextmanager
def in_use(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system frees the lock if this process is killed."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / LOCK).acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(
            f"{folder} is in use by another benchmark; wait for it, or choose another folder"
        ) from None
    with lock:
        yield


def begin(folder: Path, settings: dict[str, Any], references: dict[str, Any]) -> None:
    """Start a benchmark in `folder`, or check that the one there is the same."""
    if (folder / SETTINGS).exists():
        stored = BenchmarkResults.load(folder).settings
        if differences := list(_differences(stored, plain(settings), "")):
            raise ValueError(
                f"{folder} holds a benchmark with other settings: {'; '.join(differences)}. "
                "Repeat those settings, or choose another folder"
            )
    else:
        content = {"settings": settings, "references": references}
        write_json(folder / SETTINGS, "benchmark", VERSION, content)
    (folder / CELLS).mkdir(exist_ok=True)


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        if list(old) != list(new) and not path.endswith("parameters"):
            yield f"{path} was {list(old)}, is now {list(new)}"
        else:
            for key in old | new:
                yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    elif old != new:
        yield f"{path} was {old}, is now {new}"
