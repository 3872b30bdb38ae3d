"""A benchmark's folder: its settings, and one file for each finished cell."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import filelock
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from token_envs.arrays import Floats

from ..support.caveats import Caveats, distinct
from ..support.files import Document, PathLike, plain
from .records import (
    DAMAGE,
    PlannedCell,
    agree,
    is_absolute,
    ranked_gap,
    read_caveats,
    read_cell,
    read_sealed,
    reference_of,
    write_sealed,
)
from .tally import NO_REGRET

SETTINGS = "benchmark.json"
CELLS = "cells"
LOCK = ".lock"
BOOTSTRAP_RESAMPLES = 2000
SINCE_VERSION_2 = ("taken", "rates", "overspend", "interval")
SINCE_VERSION_3 = ("absolute_gap", "caveats", *NO_REGRET)


@dataclass(frozen=True, eq=False, repr=False)
class BenchmarkResults:
    """What a benchmark has recorded so far.

    Attributes:
        settings: The suite, tasks, agents, checkpoints and seeds.
        references: For each task, the `optimum` and the gap of `greedy`, computed for this run.
            A large fleet has a `lower_bound`, and None for its optimum. So has a task with a hidden
            field, beside an `upper_bound` and the `full_view`. The optimum and greedy have any
            caveats of their own, in `caveats` and `greedy_caveats`.
        cells: One record per run: its `curve` as far as it got, any `error`, `seconds` and
            `versions`.
        reused: The (task, agent, seed) of each run that `benchmark` found finished, and kept.

    Examples:
        >>> from token_agents import BenchmarkResults, benchmark
        >>> _ = benchmark("results", ["greedy"], ["aoii"], seeds=2, steps=100, jobs=1)
        >>> BenchmarkResults.load("results").gaps("aoii", "greedy")[100].round(4)
        array([0.2625, 0.2625])
    """

    settings: Document
    references: dict[str, Document]
    cells: list[Document]
    reused: tuple[tuple[str, str, int], ...] = ()

    @classmethod
    def load(cls, folder: PathLike) -> "BenchmarkResults":
        """Read a benchmark, finished or not.

        Args:
            folder: Written by `benchmark`, in this release or an earlier one.

        Returns:
            What the folder holds.

        Raises:
            ValueError: If a file is damaged or edited, or is from a later release.
            OSError: If the folder holds no benchmark.
        """
        head = read_sealed(Path(folder, SETTINGS), "benchmark", "restore it, or use another folder")
        try:
            settings = head["settings"]
            references = {task: head["references"][task] for task in settings["tasks"]}
            for each in references.values():
                reference_of(each)
                read_caveats(each, "caveats", "greedy_caveats")
            checkpoints = {name: each["checkpoints"] for name, each in settings["agents"].items()}
            planned = list(planned_cells(settings))
        except DAMAGE as error:
            raise ValueError(f"{Path(folder, SETTINGS)} is damaged: {error!r}") from None

        paths = {cell: Path(folder, CELLS, cell.file) for cell in planned}
        cells = [
            read_cell(path, cell, checkpoints[cell.agent], references[cell.task])
            for cell, path in paths.items()
            if path.exists()
        ]
        return cls(settings, references, cells)

    @property
    def rows(self) -> list[Document]:
        """One row per task, agent, seed and checkpoint, ready for `pandas.DataFrame`.

        `steps` is the checkpoint, and `taken` the steps counted by then. `rates` has one entry for
        each budget, and `overspend` is the largest share by which one is passed. These three are
        None where they were not recorded. `gap_to` is "optimum", or "bound" where there is only a
        `lower_bound`: with a hidden field, or for a large fleet, whose sampled cost has an
        `interval`. `absolute_gap` is the cost less the optimum or that bound.
        `caveats` is empty in a run from before version 0.3.0.

        `regret` is the sum of the optimal advantages over the steps taken, `violation` what they
        spent beyond each budget, and `resets` the fresh starts after the first. The first two are
        None for a fleet, an older run, or steps that were unseen or had other parameters; and the
        first with a hidden field. A policy that was sampled has an `interval` too, and a caveat
        of the kind "sampled".
        """
        rows = []
        for cell in self.cells:
            references = self.references[cell["task"]]
            for point in cell["curve"]:
                row = {"task": cell["task"], "agent": cell["agent"], "seed": cell["seed"], **point}
                row["optimum"] = references.get("optimum")
                row["lower_bound"] = references.get("lower_bound")
                row["gap_to"] = "bound" if "lower_bound" in references else "optimum"
                for key in (*SINCE_VERSION_2, *NO_REGRET):
                    row.setdefault(key, None)
                row["absolute_gap"] = point["cost"] - reference_of(references)
                row["caveats"] = point.get("caveats", ())
                rows.append(row)
        return rows

    @property
    def exact(self) -> bool:
        """Whether every gap is exact: none is sampled, and none is to a bound."""
        is_sampled = (point.get("interval") for cell in self.cells for point in cell["curve"])
        return not (self._has_bounds or any(is_sampled))

    @property
    def failures(self) -> list[Document]:
        """The cells that ended in an error."""
        return [cell for cell in self.cells if cell["error"]]

    def gaps(self, task: str, agent: str) -> dict[int, Floats]:
        """At each checkpoint, the gap of every seed that reached it.

        Where the optimum is 0, that is cost − optimum.
        """
        references = self.references.get(task, {})
        by_steps = self._points(task, agent)
        return {
            steps: np.array([ranked_gap(point, references) for point in points])
            for steps, points in by_steps.items()
        }

    def regrets(self, task: str, agent: str) -> dict[int, Floats]:
        """At each checkpoint, the regret of every seed that has one."""
        return self._recorded("regret", task, agent)

    def violations(self, task: str, agent: str) -> dict[int, Floats]:
        """At each checkpoint, the violation by seed and budget."""
        return self._recorded("violation", task, agent)

    def iqm(self, agent: str, steps: int | None = None) -> tuple[float, float, float] | None:
        """The interquartile mean of the gap over tasks and seeds, and its 95% interval.

        The bootstrap resamples the seeds within each task (Agarwal et al., 2021). It is None
        unless every run finished, since a mean over fewer tasks would not be comparable. A task
        whose optimum is 0 has no relative gap, and is left out unless all the tasks are such.

        Args:
            agent: The agent's label.
            steps: A checkpoint; by default the last.

        Returns:
            The mean, and the interval's two ends.
        """
        steps = steps or self.settings["agents"][agent]["checkpoints"][-1]
        samples = [self.gaps(task, agent).get(steps, ()) for task in self._averaged_tasks]
        if any(len(sample) < len(self.settings["seeds"]) for sample in samples):
            return None

        def interquartile_mean(*by_task: ArrayLike, axis: int = -1) -> Floats:
            return np.asarray(stats.trim_mean(np.concatenate(by_task, axis), 0.25, axis))

        mean = float(interquartile_mean(*samples))
        if len(samples[0]) < 2 or not np.isfinite(samples).all():
            return mean, math.nan, math.nan
        bootstrap = stats.bootstrap(
            samples, interquartile_mean, n_resamples=BOOTSTRAP_RESAMPLES, method="percentile", rng=0
        )
        low, high = bootstrap.confidence_interval
        return mean, float(low), float(high)

    def _recorded(self, key: str, task: str, agent: str) -> dict[int, Floats]:
        by_steps = {
            steps: [point[key] for point in points if point.get(key) is not None]
            for steps, points in self._points(task, agent).items()
        }
        return {steps: np.array(values) for steps, values in by_steps.items() if values}

    @property
    def _has_bounds(self) -> bool:
        return any("lower_bound" in task for task in self.references.values())

    @property
    def _averaged_tasks(self) -> list[str]:
        tasks = list(self.settings["tasks"])
        return [task for task in tasks if not is_absolute(self.references.get(task, {}))] or tasks

    @property
    def _has_absolute_mean(self) -> bool:
        return all(map(is_absolute, self.references.values()))

    def _points(self, task: str, agent: str) -> dict[int, list[Document]]:
        """By checkpoint in order, the record of every seed."""
        by_steps = defaultdict(list)
        for cell in self.cells:
            if cell["task"] == task and cell["agent"] == agent:
                for point in cell["curve"]:
                    by_steps[point["steps"]].append(point)
        return dict(sorted(by_steps.items()))

    def _caveats(self, tasks: Iterable[str], agent: str, steps: int) -> Caveats:
        """Those of any seed, at one checkpoint."""
        points = [point for task in tasks for point in self._points(task, agent).get(steps, ())]
        return distinct(*(point.get("caveats", ()) for point in points))


def planned_cells(settings: Document) -> Iterator[PlannedCell]:
    """Every run of a benchmark. Files are numbered, so an agent or a task may have any name."""
    for agent_number, agent in enumerate(settings["agents"]):
        for task_number, task in enumerate(settings["tasks"]):
            for seed in settings["seeds"]:
                file = f"agent{agent_number}-task{task_number}-seed{int(seed)}.json"
                yield PlannedCell(file, task, agent, seed)


def write_cell(folder: Path, file: str, cell: Document) -> None:
    """Store the record of one run."""
    write_sealed(folder / CELLS / file, "benchmark cell", cell)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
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


def stored_references(folder: Path) -> dict[str, Document]:
    """Those of the benchmark in `folder`, if there is one."""
    return BenchmarkResults.load(folder).references if (folder / SETTINGS).exists() else {}


def begin(folder: Path, settings: Document, references: Document) -> None:
    """Start a benchmark in `folder`, or check that the one there is the same."""
    if (folder / SETTINGS).exists():
        stored = BenchmarkResults.load(folder)
        stored_settings = {**stored.settings, "unbroken": stored.settings.get("unbroken", False)}
        differences = list(_differences(stored_settings, plain(settings), path=""))
        if differences:
            raise ValueError(
                f"{folder} holds a benchmark with other settings: {'; '.join(differences)}. "
                "Repeat those settings, or choose another folder"
            )
        for task, now in references.items():
            before = reference_of(stored.references[task])
            if not agree(before, reference_of(now)):
                raise ValueError(
                    f"{folder / SETTINGS} measures the gaps of {task} to {before:g}, and solving "
                    f"it gives {reference_of(now):g}; restore that file, or choose another folder"
                )
    else:
        content = {"settings": settings, "references": references}
        write_sealed(folder / SETTINGS, "benchmark", content)
    (folder / CELLS).mkdir(exist_ok=True)


def _differences(old: object, new: object, path: str) -> Iterator[str]:
    """Where two JSON values differ. The order of keys counts, except among parameters."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new:
            yield f"{path} was {old}, is now {new}"
    elif list(old) != list(new) and not path.endswith("parameters"):
        yield f"{path} was {list(old)}, is now {list(new)}"
    else:
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
