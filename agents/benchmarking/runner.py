"""Run a benchmark, or resume one."""

import copy
import itertools
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from token_envs import checks
from token_envs.problem import Problem, digest_of

from ..adapters.environments.stacks import problem_of
from ..adapters.isolation.sandbox import exclusive
from ..learning.registry import step_count
from ..support.caveats import summary_of
from ..support.errors import gathering_caveats, warn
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
from .results import BenchmarkResults
from .resuming import Provenance
from .runs import AgentSource, Run, make_runs
from .suite import SUITE, checkpoints, suite_holding
from .tasks import task_references
from .unbroken import without_time_limit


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
    unbroken: bool = False,
    accept_changes: bool = False,
    progress: bool | None = None,
) -> BenchmarkResults:
    """Run every agent on every task with every seed, and write the results into `out`.

    Calling it again with the same settings runs only those that failed or did not finish. It warns
    of any finished run that cannot be shown to be up to date.

    Args:
        out: The folder.
        agents: Names of learners or baselines, "module:function" strings, or functions; or a
            mapping from labels to those. A function takes `(env, checkpoints, seed)` and yields
            one policy for each checkpoint, trained on at most that many steps. If it wraps the
            environment, it yields `(policy, wrapped)`. A third item may hold `evaluate`'s
            `deterministic`, `returns`, `batched` and `masked`, as a dict. A policy that has no
            exact score, for its memory or its chance, is sampled.
        tasks: Names from a suite or environment ids; or a mapping from labels to environments.
            By default, the whole suite.
        suite: "freshness-v1"; "freshness-v2", with more actions and fleets; or "hidden-v1".
        seeds: A number n, for seeds 0 to n − 1, or the seeds themselves.
        steps: The budget of every agent. By default, each learner has its own, and others 1e5.
        jobs: Local processes; -1 is one per core, and 1 runs in this process.
        scheduler: The address of a Dask scheduler to use instead.
        time_limit: The seconds that each run may take, apart from computing its scores.
        unbroken: Train along one trajectory, as regret bounds assume. The tasks lose their time
            limits, and the built-in learners step one copy. Each row counts any `resets`.
        accept_changes: Vouch for the finished runs, whether or not an agent or a task has changed.
        progress: Show a progress bar. By default, only in a terminal.

    Returns:
        The `settings`, `references` and `cells`, also as tidy `rows`, and the runs that were
            `reused`. A run that went wrong is among the `failures`, and raises nothing. If some
            rows have a grave caveat, one warning counts them.

    Raises:
        ValueError: If an agent or a task is unknown, or `out` holds other settings, a damaged
            file, or the runs of an agent or a task that has since changed.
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
    if unbroken:
        envs = {task: without_time_limit(env) for task, env in envs.items()}
    steps = None if steps is None else step_count(steps)
    settings: Document = {
        "suite": None if isinstance(tasks, Mapping) else suite_holding(envs),
        "tasks": {name: _task_settings(problem_of(env)) for name, env in envs.items()},
        "agents": {name: _agent_settings(source, steps) for name, source in sources.items()},
        "seeds": read_seeds(seeds),
        "unbroken": bool(unbroken),
    }
    _check_no_strangers(folder)
    provenance = Provenance(sources, envs, by_name=not isinstance(tasks, Mapping))

    with (
        worker_pool(jobs, scheduler) as pool,
        results.locked(folder),
        tempfile.TemporaryDirectory(prefix="token-envs-") as scratch,
    ):
        with gathering_caveats(quietly=True):  # the references have them
            stored = results.stored_references(folder)
            references = {
                task: task_references(task, problem_of(env), stored.get(task))
                for task, env in envs.items()
            }
        results.begin(folder, settings, references)
        finished = [cell for cell in BenchmarkResults.load(folder).cells if not cell["error"]]
        if not accept_changes:
            provenance.check(folder, finished)

        reused = dict.fromkeys((cell["task"], cell["agent"], cell["seed"]) for cell in finished)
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
                provenance=provenance.record(task, agent),
                time_limit=time_limit,
                unbroken=bool(unbroken),
                parent=os.getpid(),
                progress_file=Path(scratch, file),
            )
            for file, task, agent, seed in results.planned_cells(settings)
            if (task, agent, seed) not in reused
        ]
        _make_and_store(folder, runs, len(finished), pool, progress)
        recorded = replace(BenchmarkResults.load(folder), reused=tuple(reused))
        report.write_report(recorded, folder)
    summary = summary_of([row["caveats"] for row in recorded.rows])
    if summary:
        warn(summary)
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
