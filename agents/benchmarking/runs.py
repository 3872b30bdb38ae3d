"""Make one run of a benchmark: train an agent, and score it at each checkpoint."""

import copy
import json
import math
import os
import platform
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import token_envs
from token_envs import checks
from token_envs.arrays import Env

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.loading import resolve
from ..adapters.environments.stacks import problem_of
from ..adapters.inspecting.layers import is_env
from ..adapters.isolation.sandbox import count_apart
from ..adapters.isolation.taps import tapped
from ..adapters.types import EnvLike
from ..api.scoring import baseline
from ..api.training import training
from ..fleets.planning.baselines import FLEET_BASELINES
from ..learning.registry import LEARNERS
from ..policies.baselines import BASELINES
from ..support.caveats import distinct
from ..support.deadlines import Deadline, TimeUp
from ..support.errors import gathering_caveats, one_line
from ..support.files import Document, plain, write_text
from ..support.streams import prints_to_stderr
from ..support.workers import Pool, WorkerDied
from .allowance import Allowance
from .discovery import StackLog
from .meter import metering
from .tally import NO_REGRET, Visits
from .tasks import prepare_scores
from .unbroken import unbroken_settings

PACKAGES = ("gymnasium", "numpy", "scipy", "numba", "torch", "sb3-contrib")
BASELINE_NAMES = tuple(BASELINES | FLEET_BASELINES)
READING_OPTIONS = ("deterministic", "returns", "batched", "masked")

# The name of a learner or a baseline, "module:function", or a function.
AgentSource = str | Callable[..., object]

# Agents seed global generators, so two must not run at once in a Dask worker's threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Run:
    """A run to be made.

    Attributes:
        file: The name of its cell's file.
        provenance: What its cell records of the agent and the task.
        unbroken: Whether a built-in learner must keep to one copy.
        parent: The id of the process that runs the benchmark.
        progress_file: Where a worker leaves what it has so far, in case it dies.
    """

    file: str
    task: str
    agent: str
    seed: int
    checkpoints: list[int]
    env: Env
    references: Document
    source: AgentSource
    provenance: Document
    time_limit: float | None
    unbroken: bool
    parent: int
    progress_file: Path

    def cell(self, curve: list[Document], seconds: float, error: str | None) -> Document:
        """The run's record."""
        return {
            "task": self.task,
            "agent": self.agent,
            "seed": self.seed,
            "curve": curve,
            "seconds": seconds,
            "error": error,
            "versions": versions(),
            **self.provenance,
        }

    @property
    def time_limit_error(self) -> str:
        return f"the run passed its time limit of {self.time_limit:g} s"

    def save_progress(self, curve: list[Document], began: float, seconds_left: float) -> None:
        """Leave the curve so far, and the time of day at which the limit will pass."""
        with suppress(OSError):  # on another machine
            progress = {"curve": curve, "began": began, "deadline": time.time() + seconds_left}
            write_text(self.progress_file, json.dumps(progress))

    def cell_after_death(self) -> tuple[Document, bool]:
        """The record of a run whose process has died, and whether its time was up."""
        try:
            progress = json.loads(self.progress_file.read_text("utf-8"))
        except OSError:
            return self.cell([], 0.0, "the worker process died"), False
        self.progress_file.unlink()
        is_late = time.time() > progress["deadline"]
        error = self.time_limit_error if is_late else "the worker process died"
        return self.cell(progress["curve"], time.time() - progress["began"], error), is_late


def make_runs(runs: Mapping[int, Run], pool: Pool, keep: Callable[[Run, Document], None]) -> None:
    """Make some numbered runs, and hand each cell to `keep` as it arrives.

    A process that dies takes the pool with it and does not say which run was to blame, so the
    unfinished runs are halved until that one is alone.
    """
    unfinished = dict(runs)

    def finish(number: int, cell: Document) -> None:
        keep(unfinished.pop(number), cell)

    try:
        pool.run(make_run, runs.items(), finish)
    except WorkerDied:
        for number, run in list(unfinished.items()):
            cell, is_late = run.cell_after_death()
            if is_late or len(runs) == 1:
                finish(number, cell)
        suspects = list(unfinished.items())
        middle = len(suspects) // 2
        for half in (suspects[:middle], suspects[middle:]):
            if half:
                make_runs(dict(half), pool, keep)


def make_run(run: Run) -> Document:
    """Make one run in this process, and return its cell. An agent's failure is part of that."""
    curve: list[Document] = []
    error = None
    with _ONE_AT_A_TIME, prints_to_stderr(), gathering_caveats(quietly=True):  # the rows have them
        began = time.time()
        try:
            _fill_curve(run, curve, began)
        except TimeUp:
            error = run.time_limit_error
        except (Exception, SystemExit) as failure:
            error = one_line(failure)
        return run.cell(curve, time.time() - began, error)


class _Point(NamedTuple):
    """A checkpoint that has been reached, but not yet scored."""

    steps: int
    taken: int | None
    visits: Visits | None
    compute_scores: Callable[[], Document]


def _fill_curve(run: Run, curve: list[Document], began: float) -> None:
    """Add each checkpoint to `curve` as it is reached, so that a failure keeps the earlier ones."""
    in_worker = os.getpid() != run.parent
    seconds_left = run.time_limit or math.inf
    problem = problem_of(run.env)
    with closing(_train(run)) as points:
        while not curve or curve[-1]["steps"] < run.checkpoints[-1]:
            run.save_progress(curve, began, seconds_left)
            deadline = Deadline(seconds_left)
            with deadline.interrupting(may_exit=in_worker):
                point = next(points)
            seconds_left = deadline.seconds_left
            scores = point.compute_scores()
            with gathering_caveats(quietly=True) as doubts:
                regret = NO_REGRET if point.visits is None else point.visits.scores(problem)
            scores["caveats"] = plain(distinct(scores["caveats"], doubts))
            curve.append({"steps": point.steps, "taken": point.taken, **scores, **regret})


def _train(run: Run) -> Generator[_Point]:
    env = tapped(copy.deepcopy(run.env))
    count_apart(env)
    checkpoints = run.checkpoints
    with metering(env, checkpoints) as meter:
        log = StackLog(env, meter)
        with log.watching():
            result = _start_agent(run, env)
        if not isinstance(result, Iterator | list):  # one policy, for the last checkpoint
            result = [result]
            checkpoints = checkpoints[-1:]

        offers = iter(result)
        allowance = Allowance(checkpoints)
        for checkpoint in checkpoints:
            with log.watching():
                offer = next(offers, None)
            if offer is None:
                raise ValueError(
                    f"the agent gave no policy for the checkpoint at {checkpoint:,} steps"
                )
            policy, declared, convention = _read_offer(offer)
            taken = meter.steps_taken(policy)
            allowance.check(taken, meter.longest_rollout(policy))

            # A list does not show when its earlier policies were made.
            is_known = checkpoint == checkpoints[-1] or not isinstance(result, list)
            visits = meter.visits(taken, first=None if is_known else checkpoint)
            compute_scores = prepare_scores(log, policy, declared, convention, run.references)
            yield _Point(checkpoint, taken if is_known else None, visits, compute_scores)


def trained(
    agent: Callable[..., object], env: Env, steps: int, seed: int
) -> tuple[object, EnvLike, CallingConvention]:
    """Train a user's agent by itself: its last policy, that policy's stack, and how to read it."""
    env = tapped(env)
    with metering(env) as meter:
        log = StackLog(env, meter)
        with log.watching():
            result = agent(env, [steps], seed)
            offer = next(iter(result), None) if isinstance(result, Iterator | list) else result
        if offer is None:
            raise ValueError(f"the agent gave no policy for the checkpoint at {steps:,} steps")
        policy, declared, convention = _read_offer(offer)
        known = log.known_stack(policy, declared, convention)
        if known is not None:
            return policy, known.env, known.convention
        log.check_all_transparent()
    return policy, env, convention


def _start_agent(run: Run, env: Env) -> object:
    source = run.source
    if isinstance(source, str) and source in BASELINE_NAMES:
        return baseline(source, env)
    if isinstance(source, str) and source in LEARNERS:
        settings = unbroken_settings(source, run.checkpoints[-1]) if run.unbroken else {}
        return training(source, env, run.checkpoints, run.seed, **settings)
    return resolve(source)(env, list(run.checkpoints), run.seed)


def _read_offer(offer: object) -> tuple[object, EnvLike | None, CallingConvention]:
    """The policy, the environment that it reads if that was said, and how to read it."""
    if type(offer) is not tuple:
        return offer, None, CallingConvention()
    if len(offer) == 2:
        offer += ({},)
    if len(offer) != 3 or not is_env(offer[1]) or not isinstance(offer[2], Mapping):
        raise ValueError(
            "an agent must give a policy, or (policy, env), or (policy, env, options) with a dict "
            f"of evaluate's options, got {offer[:3]!r}"
        )
    policy, env, options = offer
    for name in options:
        checks.choice("option", name, READING_OPTIONS)
    return policy, env, CallingConvention(**options)


def versions() -> dict[str, str]:
    """Of Python, and of each installed package that bears on a result."""
    installed = {"python": platform.python_version(), "token-envs": token_envs.__version__}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            installed[package] = metadata.version(package)
    return installed
