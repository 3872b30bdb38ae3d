"""Count the steps that an agent takes, and where: on any copy of its task and in any process."""

import os
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from operator import mul
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from token_envs.arrays import Ints
from token_envs.hooks import NO_MOVE, RESET, Hookable, HookableBatch, HookableEnv, TransitionHook
from token_envs.model import Model, pair_strides
from token_envs.problem import Problem, digest_of

from ..adapters.inspecting import layers
from ..adapters.inspecting.agents import training_env_of
from ..adapters.types import Agent, Layer
from .tally import STRAY, Tally, Visits

# PPO's usual rollouts: 2,048 steps on each of a few copies, or 128 on each of many.
LONG_ROLLOUT = 2048
FEW_COPIES = 16
SHORT_ROLLOUT = 128
ENTRY = np.dtype(np.int64)


class Meter(TransitionHook):
    """A hook that counts steps. In another process, it adds each to a file in `folder`.

    Attributes:
        process: The id of the process that reads the count. A pickled copy has None.
        threads: The agent's threads. Any other is counted only on a copy of its environment.
        on_use: Called with a base environment at each reset, and at its first step.
        tally: The states and the actions of the steps.
    """

    def __init__(self, env_id: str | None, digest: str, identity: Hashable, folder: Path) -> None:
        self.env_id = env_id
        self.digest = digest
        self.identity = identity
        self.folder = folder
        self.process: int | None = None
        self.threads = WeakSet[threading.Thread]()
        self.on_use: Callable[[Hookable], None] = lambda base: None
        self.tally = Tally()
        self._steps_elsewhere = 0
        self._bytes_read = Counter[Path]()
        self._strides = WeakKeyDictionary[Problem, list[int] | None]()
        self._copies_side_by_side = 0
        self._copies_taking_turns = 0
        self._last_stepped: Hookable | None = None
        self._turns = WeakKeyDictionary[Hookable, int]()

    def __deepcopy__(self, memo: object) -> "Meter":
        return self

    def __reduce__(self) -> tuple[type["Meter"], tuple[object, ...]]:
        return Meter, (self.env_id, self.digest, self.identity, self.folder)

    @property
    def steps_elsewhere(self) -> int:
        """The steps taken in other processes."""
        self._read_files()
        return self._steps_elsewhere

    def steps_taken(self, policy: Agent) -> int:
        """All steps so far. A model knows of those in workers that made their own environments."""
        self._read_files()
        if self.tally.steps:
            return self.tally.steps
        training_env = training_env_of(policy)
        if training_env is not None and layers.has_workers(training_env):
            return int(policy.num_timesteps)
        return 0

    def visits(self, taken: int, first: int | None = None) -> Visits | None:
        """Those of all the steps `taken`, or of the `first` so many. None if they are unknown."""
        if self.tally.steps < taken:
            return None
        if first is None or first >= taken:
            return self.tally.visits()
        return None if self._steps_elsewhere else self.tally.at_marks[first]

    def longest_rollout(self, policy: Agent) -> int:
        """The most steps that one rollout explains, given the copies that have run side by side."""
        copies = max(1, self._copies_side_by_side + len(list(self.folder.iterdir())))
        declared = int(getattr(policy, "n_steps", 0) * getattr(policy, "n_envs", 0))
        return max(LONG_ROLLOUT * min(copies, FEW_COPIES), SHORT_ROLLOUT * copies, declared)

    def is_agents_thread(self) -> bool:
        """Whether the current thread runs the agent, or was started by it."""
        return threading.current_thread() in self.threads

    def covers(self, problem: Problem) -> bool:
        """Whether it is the task's system, perhaps with other buckets or parameters."""
        has_same_id = self.env_id is not None and problem.env_id == self.env_id
        return has_same_id or digest_of(problem) == self.digest

    def single(self, env: HookableEnv, move: int) -> None:
        if not self.covers(env.model):
            return
        strides = self._strides_of(env.model)
        if move == RESET:
            entry = RESET
        else:
            entry = STRAY if strides is None else sum(map(mul, env.position, strides)) + move
        self._count(env, [entry], n_copies=1)

    def batch(self, env: HookableBatch, moves: Ints) -> None:
        if not self.covers(env.model):
            return
        strides = self._strides_of(env.model)
        pairs = STRAY if strides is None else env.position @ strides + moves
        entries = np.where(moves >= 0, pairs, moves)[moves != NO_MOVE]
        self._count(env, entries.tolist(), env.num_envs)

    def _strides_of(self, problem: Problem) -> list[int] | None:
        """Those of its pairs, if it has just the task's table."""
        if problem not in self._strides:
            self._strides[problem] = None
            if isinstance(problem, Model) and problem._identity == self.identity:
                self._strides[problem] = pair_strides(problem).tolist()
        return self._strides[problem]

    def _count(self, env: Hookable, entries: list[int], n_copies: int) -> None:
        if self.process != os.getpid():
            path = self.folder / f"{os.getpid()}-{id(env)}"
            with suppress(FileNotFoundError), path.open("ab") as file:  # gone when the run is over
                file.write(np.array(entries, ENTRY).tobytes())
            return
        if "tap" not in vars(env) and not self.is_agents_thread():
            return
        self.tally.add(entries)
        if entries.count(RESET) == len(entries):
            self.on_use(env)
        elif env is not self._last_stepped:
            self._note_turn(env, n_copies)

    def _read_files(self) -> None:
        """Tally what other processes have added since the last reading."""
        for path in self.folder.iterdir():
            read = self._bytes_read[path]
            count = (path.stat().st_size - read) // ENTRY.itemsize
            entries = np.fromfile(path, ENTRY, count, offset=read)
            self._bytes_read[path] += entries.nbytes
            self._steps_elsewhere += int((entries != RESET).sum())
            self.tally.add(entries.tolist())

    def _note_turn(self, env: Hookable, n_copies: int) -> None:
        """An environment is a further copy if it gets a second turn, and not if it is used up."""
        self._last_stepped = env
        turn = self._turns.get(env, 0) + 1
        self._turns[env] = turn
        if turn == 1:
            self.on_use(env)
        elif turn == 2:
            self._copies_taking_turns += n_copies
        self._copies_side_by_side = max(
            self._copies_side_by_side, n_copies, self._copies_taking_turns
        )


@contextmanager
def metering(env: Layer, marks: Sequence[int] = ()) -> Iterator[Meter]:
    """Count every copy of `env`, and any environment in this thread, its threads and its forks.

    The visits are kept as they stand after the steps of each of the `marks`.
    """
    base = layers.bases(env)[0]
    with tempfile.TemporaryDirectory(prefix="token-envs-", ignore_cleanup_errors=True) as folder:
        problem = base.model
        meter = Meter(problem.env_id, digest_of(problem), problem._identity, Path(folder))
        meter.tally = Tally(marks)
        meter.process = os.getpid()
        Hookable.tap = meter
        base.tap = meter
        try:
            with _following_threads(meter.threads):
                yield meter
        finally:
            Hookable.tap = None
            base.tap = None


@contextmanager
def _following_threads(family: WeakSet[threading.Thread]) -> Iterator[None]:
    """Put this thread in `family`, and each that a member starts. Python records no parent."""
    start = threading.Thread.start

    def note_and_start(thread: threading.Thread) -> None:
        if threading.current_thread() in family:
            family.add(thread)
        start(thread)

    family.add(threading.current_thread())
    threading.Thread.start = note_and_start  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        threading.Thread.start = start  # type: ignore[method-assign]
