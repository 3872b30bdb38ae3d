"""Run a benchmark, or resume one."""

import itertools
import os
import pkgutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from token_envs import checks

from ..learning import LEARNERS, installed_learners, step_count
from ..planning.fleets.baselines import FLEET_BASELINES
from ..policies.baselines import BASELINES
from ..support import extras
from ..support.files import PathLike, write_json
from ..support.loading import explained, make, resolve
from ..support.progress import progress_bar
from ..support.stacks import digest_of, problem_of
from . import report, results
from .cells import Cell
from .fingerprints import changes, fingerprint
from .gaps import references
from .results import BenchmarkResults
from .suite import ALL_TASKS, SUITE, SUITES, checkpoints, tasks_of
from .workers import run_cells, workers

Agent = str | Callable[..., Any]
OWN_AGENT_STEPS = 100_000
MAX_SEEDS = 10_000


def benchmark(
    out: PathLike,
    agents: Sequence[Agent] | Mapping[str, Agent] | None = None,
    tasks: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    suite: str = SUITE,
    seeds: int | Sequence[int] = 10,
    steps: int | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    time_limit: float | None = None,
    accept_changes: bool = False,
    progress: bool | None = None,
) -> BenchmarkResults:
    """Run every agent on every task with every seed, and write the results into `out`.

    Calling it again with the same settings runs only the cells that failed or did not finish.

    Args:
        out: The folder.
        agents: Names of learners or baselines, "module:function" strings, or functions; or a
            mapping from labels to those. A function takes `(env, checkpoints, seed)` and yields
            one policy for each checkpoint, trained on at most that many steps. If it wraps the
            environment, it yields `(policy, wrapped)`.
        tasks: Names from a suite or environment ids; or a mapping from labels to environments.
            By default, the whole suite.
        suite: "freshness-v1", or "freshness-v2" with more actions and fleets.
        seeds: A number n, for seeds 0 to n − 1, or the seeds themselves.
        steps: The budget of every agent. By default, each learner has its own, and others 1e5.
        jobs: Local processes; -1 is one per core, and 1 runs in this process.
        scheduler: The address of a Dask scheduler to use instead.
        time_limit: The seconds that each run may take, apart from computing its scores.
        accept_changes: Resume although an agent's code or arguments have changed.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `settings`, `references` and `cells`, also as tidy `rows`. A run that went wrong is
            among the `failures`, and raises nothing.

    Raises:
        ValueError: If an agent or a task is unknown, or `out` holds other settings or the runs
            of an agent that has since changed.
        OSError: If `out` holds files of no benchmark or is in use, or if the scheduler cannot be
            reached.
    """
    if jobs != -1:
        checks.integer("jobs", jobs, 1)
    if time_limit is not None:
        time_limit = checks.positive("time_limit", time_limit)
    folder, sources, envs = Path(out), _agents(agents), _tasks(tasks, suite)
    steps = None if steps is None else step_count(steps)
    holding = (name for name, own in SUITES.items() if envs.keys() <= own.keys())
    settings: dict[str, Any] = {
        "suite": None if isinstance(tasks, Mapping) else next(holding, None),
        "tasks": {name: _task_settings(problem_of(env)) for name, env in envs.items()},
        "agents": {name: _agent_settings(source, steps) for name, source in sources.items()},
        "seeds": _seeds(seeds),
    }
    for name in () if (folder / results.SETTINGS).exists() else (*report.FILES, results.CELLS):
        if (folder / name).exists():
            raise FileExistsError(f"{folder / name} belongs to no benchmark; choose another folder")
    prints = {name: _fingerprint(source) for name, source in sources.items()}

    with workers(jobs, scheduler) as deaths, results.in_use(folder):
        known = {name: references(name, problem_of(env)) for name, env in envs.items()}
        results.begin(folder, settings, known)
        stored = [cell for cell in BenchmarkResults.load(folder).cells if not cell["error"]]
        if not accept_changes:
            _check_unchanged(folder, stored, prints)
        finished = {(cell["task"], cell["agent"], cell["seed"]) for cell in stored}
        with tempfile.TemporaryDirectory(prefix="token-envs-") as notes:
            cells = [
                Cell(
                    file=file,
                    task=task,
                    agent=agent,
                    seed=seed,
                    checkpoints=settings["agents"][agent]["checkpoints"],
                    env=envs[task],
                    references=known[task],
                    source=sources[agent],
                    fingerprint=prints[agent],
                    time_limit=time_limit,
                    parent=os.getpid(),
                    notes=Path(notes, file),
                )
                for file, task, agent, seed in results.cell_names(settings)
                if (task, agent, seed) not in finished
            ]
            _run(folder, cells, len(finished), deaths, progress)
        recorded = BenchmarkResults.load(folder)
        report.write_report(recorded, folder)
    return recorded


def _run(
    folder: Path, cells: list[Cell], finished: int, deaths: Any, progress: bool | None
) -> None:
    done, total = itertools.count(finished + 1), finished + len(cells)
    with progress_bar(f"running {len(cells)} of {total} cells", total, progress) as advance:

        def keep(file: str, record: dict[str, Any]) -> None:
            write_json(folder / results.CELLS / file, "benchmark cell", results.VERSION, record)
            advance(next(done))

        run_cells(cells, deaths, keep)


def _fingerprint(source: Agent) -> dict[str, str]:
    """The built-in agents have none: each cell records this package's version."""
    return {} if isinstance(source, str) and ":" not in source else fingerprint(resolve(source))


def _check_unchanged(folder: Path, finished: list[Any], prints: dict[str, dict[str, str]]) -> None:
    for cell in finished:
        now = prints[cell["agent"]]
        if changed := changes(cell.get("fingerprint", now), now):
            raise ValueError(
                f"agent {cell['agent']} has changed since its runs in {folder}: "
                f"{', '.join(changed[:5])}{', ...' * (len(changed) > 5)}. Choose another folder, "
                "or keep those runs with accept_changes=True (--accept-changes)"
            )


def _agents(agents: Sequence[Agent] | Mapping[str, Agent] | None) -> dict[str, Agent]:
    if not isinstance(agents, Mapping):
        listed = [agents] if isinstance(agents, str) or callable(agents) else agents
        listed = installed_learners() if listed is None else listed
        labels = [
            a if isinstance(a, str) else getattr(a, "__name__", type(a).__name__) for a in listed
        ]
        agents = dict(zip(_distinct("agents", labels), listed, strict=True))
    for source in agents.values():
        if isinstance(source, str) and ":" in source:
            with explained(f"cannot load agent {source}"):
                source = pkgutil.resolve_name(source)
            if not callable(source):
                raise ValueError(f"an agent must be a function, got {source!r}")
        elif not callable(source):
            checks.choice(
                "agent", source, [*LEARNERS, *(BASELINES | FLEET_BASELINES), "module:function"]
            )
            if source in extras.MODULES:
                extras.require(source)
    return {label: agents[label] for label in _distinct("agents", list(agents))}


def _tasks(tasks: Sequence[str] | Mapping[str, Any] | None, suite: str) -> dict[str, Any]:
    whole = tasks_of(suite)
    if isinstance(tasks, Mapping):
        return {label: tasks[label] for label in _distinct("tasks", list(tasks))}
    names = [tasks] if isinstance(tasks, str) else list(whole if tasks is None else tasks)
    return {name: make_task(name, {}) for name in _distinct("tasks", names)}


def make_task(name: str, parameters: Mapping[str, Any]) -> Any:
    """The environment of a task in a suite, or of an id."""
    env_id, own = ALL_TASKS.get(name, (name, {}))
    return make(env_id, own | dict(parameters), also=list(ALL_TASKS))


def _seeds(seeds: int | Sequence[int]) -> list[int]:
    if not isinstance(seeds, Sequence | np.ndarray):
        return list(range(checks.integer("seeds", seeds, 1, MAX_SEEDS)))
    return _distinct("seeds", [checks.integer("a seed", seed, 0) for seed in seeds])


def _distinct(name: str, values: list[Any]) -> list[Any]:
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must be one or more, all different, got {values}")
    return values


def _agent_settings(source: Agent, steps: int | None) -> dict[str, Any]:
    own = LEARNERS.get(source, OWN_AGENT_STEPS) if isinstance(source, str) else OWN_AGENT_STEPS
    return {"source": source, "checkpoints": checkpoints(steps or own)}


def _task_settings(model: Any) -> dict[str, Any]:
    """The digest notices a system that was edited but kept its id and its parameters."""
    return {"env_id": model.env_id, "parameters": model.parameters, "tables": digest_of(model)}
