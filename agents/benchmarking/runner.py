"""Run a benchmark, or resume one."""

import copy
import itertools
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from token_envs import checks
from token_envs.arrays import Env
from token_envs.problem import Problem, digest_of

from .. import api
from ..adapters import changed_parts, exclusive, fingerprint, problem_of, resolve
from ..learning.registry import LEARNERS, step_count
from ..support.errors import warn
from ..support.files import Document, PathLike
from ..support.progress import progress_bar
from ..support.workers import Pool, check_jobs, worker_pool
from . import report, results
from .arguments import (
    AgentsArgument,
    TasksArgument,
    default_steps,
    read_agents,
    read_seeds,
    read_tasks,
)
from .learner_code import learner_fingerprint
from .results import BenchmarkResults
from .runs import AgentSource, Run, make_runs
from .suite import SUITE, checkpoints, suite_holding
from .tasks import task_references

CHANGES_NAMED = 5

Fingerprints = dict[tuple[str, str], dict[str, str]]  # by task and agent


def benchmark(
    out: PathLike,
    agents: AgentsArgument = None,
    tasks: TasksArgument = None,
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

    Calling it again with the same settings runs only those that failed or did not finish.

    Args:
        out: The folder.
        agents: Names of learners or baselines, "module:function" strings, or functions; or a
            mapping from labels to those. A function takes `(env, checkpoints, seed)` and yields
            one policy for each checkpoint, trained on at most that many steps. If it wraps the
            environment, it yields `(policy, wrapped)`. A third item may hold `evaluate`'s
            `deterministic`, `returns`, `batched` and `masked`, as a dict.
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

    Examples:
        >>> from token_agents import benchmark
        >>> results = benchmark("results", ["greedy"], ["aoii"], seeds=2, jobs=1)
        >>> [f"{row['gap']:.2%}" for row in results.rows]
        ['26.25%', '26.25%']
    """
    jobs = check_jobs(jobs)
    if time_limit is not None:
        time_limit = checks.positive("time_limit", time_limit)
    folder = Path(out)
    sources = read_agents(agents)
    with exclusive():  # workers are sent copies, and never one that another thread is steering
        envs = copy.deepcopy(read_tasks(tasks, suite))
    steps = None if steps is None else step_count(steps)
    settings: Document = {
        "suite": None if isinstance(tasks, Mapping) else suite_holding(envs),
        "tasks": {name: _task_settings(problem_of(env)) for name, env in envs.items()},
        "agents": {name: _agent_settings(source, steps) for name, source in sources.items()},
        "seeds": read_seeds(seeds),
    }
    _check_no_strangers(folder)
    fingerprints = _fingerprints(sources, envs)

    with (
        worker_pool(jobs, scheduler) as pool,
        results.locked(folder),
        tempfile.TemporaryDirectory(prefix="token-envs-") as scratch,
    ):
        references = {name: task_references(name, problem_of(env)) for name, env in envs.items()}
        results.begin(folder, settings, references)
        finished = [cell for cell in BenchmarkResults.load(folder).cells if not cell["error"]]
        if not accept_changes:
            _check_agents_unchanged(folder, finished, fingerprints)

        finished_keys = {(cell["task"], cell["agent"], cell["seed"]) for cell in finished}
        runs = [
            Run(
                file=file,
                task=task,
                agent=agent,
                seed=seed,
                checkpoints=settings["agents"][agent]["checkpoints"],
                env=envs[task],
                references=references[task],
                source=sources[agent],
                fingerprint=fingerprints[task, agent],
                time_limit=time_limit,
                parent=os.getpid(),
                progress_file=Path(scratch, file),
            )
            for file, task, agent, seed in results.planned_cells(settings)
            if (task, agent, seed) not in finished_keys
        ]
        _make_and_store(folder, runs, len(finished), pool, progress)
        recorded = BenchmarkResults.load(folder)
        report.write_report(recorded, folder)
    return recorded


def _make_and_store(
    folder: Path, runs: list[Run], n_finished: int, pool: Pool, progress: bool | None
) -> None:
    total = n_finished + len(runs)
    done = itertools.count(n_finished + 1)
    with progress_bar(f"running {len(runs)} of {total} cells", total, progress) as advance:

        def store(run: Run, cell: Document) -> None:
            results.write_cell(folder, run.file, cell)
            advance(next(done))

        make_runs(dict(enumerate(runs)), pool, store)


def _agent_settings(source: AgentSource, steps: int | None) -> Document:
    return {"source": source, "checkpoints": checkpoints(steps or default_steps(source))}


def _task_settings(problem: Problem) -> Document:
    """The digest notices a system that was edited but kept its id and its parameters."""
    return {
        "env_id": problem.env_id,
        "parameters": problem.parameters,
        "tables": digest_of(problem),
    }


def _check_no_strangers(folder: Path) -> None:
    """Refuse to overwrite files that have a benchmark's names but belong to none."""
    if (folder / results.SETTINGS).exists():
        return
    for name in (*report.FILES, results.CELLS):
        if (folder / name).exists():
            raise FileExistsError(f"{folder / name} belongs to no benchmark; choose another folder")


def _fingerprints(sources: Mapping[str, AgentSource], envs: Mapping[str, Env]) -> Fingerprints:
    """A learner has one form for a sensor and another for a fleet. A baseline never changes."""
    fingerprints: Fingerprints = {}
    for agent, source in sources.items():
        is_built_in = isinstance(source, str) and ":" not in source
        own = {} if is_built_in else fingerprint(resolve(source))
        for task, env in envs.items():
            fingerprints[task, agent] = own
            if isinstance(source, str) and source in LEARNERS:
                is_fleet = api.is_fleet(problem_of(env))
                fingerprints[task, agent] = learner_fingerprint(source, for_fleet=is_fleet)
    return fingerprints


def _check_agents_unchanged(
    folder: Path, finished: list[Document], fingerprints: Fingerprints
) -> None:
    unrecorded = set()
    for cell in finished:
        current = fingerprints[cell["task"], cell["agent"]]
        if current and not cell.get("fingerprint"):
            unrecorded.add(cell["agent"])
            continue
        changed = changed_parts(cell.get("fingerprint", {}), current)
        if not changed:
            continue
        named = ", ".join(changed[:CHANGES_NAMED])
        if len(changed) > CHANGES_NAMED:
            named += ", ..."
        raise ValueError(
            f"agent {cell['agent']} has changed since its runs in {folder}: {named}. Choose "
            "another folder, or keep those runs with accept_changes=True (--accept-changes)"
        )
    if unrecorded:
        warn(
            f"an earlier release made the runs of {', '.join(sorted(unrecorded))} in {folder}, and "
            "did not record their code, which may have changed since. They are kept; choose "
            "another folder to make them again"
        )
