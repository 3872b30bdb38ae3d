"""Run a benchmark, or resume one."""

import hashlib
import itertools
import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from token_envs import checks
from token_envs.model import Model

from ..learning import LEARNERS, installed_learners, step_count
from ..planning.solver import optimum
from ..policies.baselines import BASELINES, baseline
from ..scoring.evaluation import evaluate
from ..support import extras
from ..support.files import PathLike, write_json
from ..support.loading import explained, make
from ..support.progress import progress_bar
from ..support.stacks import model_of
from . import report, results
from .cells import Agent, Cell
from .results import BenchmarkResults
from .suite import SUITE, TASKS, checkpoints
from .workers import run_cells, workers

OWN_AGENT_STEPS = 100_000
MAX_SEEDS = 10_000


def benchmark(
    out: PathLike,
    agents: Sequence[Agent] | Mapping[str, Agent] | None = None,
    tasks: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    seeds: int | Sequence[int] = 10,
    steps: int | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> BenchmarkResults:
    """Run every agent on every task with every seed, and write the results into `out`.

    Calling it again with the same settings runs only the cells that failed or did not finish.

    Args:
        out: The folder.
        agents: Names of learners or baselines, "module:function" strings, or functions; or a
            mapping from labels to those. A function takes `(env, checkpoints, seed)` and yields
            one policy for each checkpoint, trained on at most that many steps.
        tasks: Names from the suite or environment ids; or a mapping from labels to environments.
            By default, the whole suite.
        seeds: A number n, for seeds 0 to n − 1, or the seeds themselves.
        steps: The budget of every agent. By default, each learner has its own, and others 1e5.
        jobs: Local processes; -1 is one per core, and 1 runs in this process.
        scheduler: The address of a Dask scheduler to use instead.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `settings`, `references` and `cells`, also as tidy `rows`. A run that went wrong is
            among the `failures`, and raises nothing.

    Raises:
        ValueError: If an agent or a task is unknown, or `out` holds other settings.
        OSError: If `out` holds files of no benchmark, or the scheduler cannot be reached.
    """
    if jobs != -1:
        checks.integer("jobs", jobs, 1)
    folder, sources, envs = Path(out), _agents(agents), _tasks(tasks)
    steps = None if steps is None else step_count(steps)
    settings: dict[str, Any] = {
        "suite": SUITE if not isinstance(tasks, Mapping) and envs.keys() <= TASKS.keys() else None,
        "tasks": {name: _task_settings(model_of(env)) for name, env in envs.items()},
        "agents": {name: _agent_settings(source, steps) for name, source in sources.items()},
        "seeds": _seeds(seeds),
    }
    for name in () if (folder / results.SETTINGS).exists() else (*report.FILES, results.CELLS):
        if (folder / name).exists():
            raise FileExistsError(f"{folder / name} belongs to no benchmark; choose another folder")
    references = {
        name: {
            "optimum": optimum(model_of(env)),
            "greedy": evaluate(env, baseline("greedy", env)).gap,
        }
        for name, env in envs.items()
    }

    with workers(jobs, scheduler) as deaths:
        results.begin(folder, settings, references)
        stored = BenchmarkResults.load(folder).cells
        finished = {(c["task"], c["agent"], c["seed"]) for c in stored if not c["error"]}
        cells = [
            Cell(
                file,
                task,
                agent,
                seed,
                settings["agents"][agent]["checkpoints"],
                envs[task],
                sources[agent],
            )
            for file, task, agent, seed in results.cell_names(settings)
            if (task, agent, seed) not in finished
        ]
        done, total = itertools.count(len(finished) + 1), len(finished) + len(cells)
        with progress_bar(f"running {len(cells)} of {total} cells", total, progress) as advance:

            def keep(file: str, record: dict[str, Any]) -> None:
                write_json(folder / results.CELLS / file, "benchmark cell", results.VERSION, record)
                advance(next(done))

            run_cells(cells, deaths, keep)
    recorded = BenchmarkResults.load(folder)
    report.write_report(recorded, folder)
    return recorded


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
            checks.choice("agent", source, [*LEARNERS, *BASELINES, "module:function"])
            if source in extras.MODULES:
                extras.require(source)
    return {label: agents[label] for label in _distinct("agents", list(agents))}


def _tasks(tasks: Sequence[str] | Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(tasks, Mapping):
        return {label: tasks[label] for label in _distinct("tasks", list(tasks))}
    names = [tasks] if isinstance(tasks, str) else list(TASKS if tasks is None else tasks)
    return {name: make_task(name, {}) for name in _distinct("tasks", names)}


def make_task(name: str, parameters: Mapping[str, Any]) -> Any:
    """The environment of a task in the suite, or of an id."""
    env_id, own = TASKS.get(name, (name, {}))
    return make(env_id, own | dict(parameters), also=list(TASKS))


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


def _task_settings(model: Model) -> dict[str, Any]:
    """The digest notices a system that was edited but kept its id and its parameters."""
    system = model.system
    tables = (
        *system.rows,
        system.cost,
        system.start,
        system.rates,
        system.applies,
        system.can_update,
    )
    digest = hashlib.sha256(b"".join(table.astype("<f4").tobytes() for table in tables))
    return {
        "env_id": model.env_id,
        "parameters": model.parameters,
        "tables": digest.hexdigest()[:16],
    }
