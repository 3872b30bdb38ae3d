"""Count the steps that an agent takes, on any copy of its task and in any process."""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

from token_envs.arrays import Ints
from token_envs.hooks import Hookable, HookableBatch, HookableEnv, TransitionHook
from token_envs.problem import Problem, digest_of

from ..adapters.inspecting import layers
from ..adapters.inspecting.agents import training_env_of
from ..adapters.types import Agent, Layer

# PPO's usual rollouts: 2,048 steps on each of a few copies, or 128 on each of many.
LONG_ROLLOUT = 2048
FEW_COPIES = 16
SHORT_ROLLOUT = 128


class Meter(TransitionHook):
    """A hook that counts steps. In another process, it adds a byte for each to a file in `folder`.

    Attributes:
        process: The id of the process that reads the count. A pickled copy has None.
        threads: The agent's threads. Any other is counted only on a copy of its environment.
        on_use: Called with a base environment at each reset, and at its first step.
    """

    def __init__(self, env_id: str | None, digest: str, folder: Path) -> None:
        self.env_id = env_id
        self.digest = digest
        self.folder = folder
        self.process: int | None = None
        self.threads = WeakSet[threading.Thread]()
        self.on_use: Callable[[Hookable], None] = lambda base: None
        self._steps_here = 0
        self._copies_side_by_side = 0
        self._copies_taking_turns = 0
        self._last_stepped: Hookable | None = None
        self._turns = WeakKeyDictionary[Hookable, int]()

    def __deepcopy__(self, memo: object) -> "Meter":
        return self

    def __reduce__(self) -> tuple[type["Meter"], tuple[object, ...]]:
        return Meter, (self.env_id, self.digest, self.folder)

    @property
    def steps_elsewhere(self) -> int:
        """The steps taken in other processes."""
        return sum(file.stat().st_size for file in self.folder.iterdir())

    def steps_taken(self, policy: Agent) -> int:
        """All steps so far. A model knows of those in workers that made their own environments."""
        counted = self._steps_here + self.steps_elsewhere
        if counted:
            return counted
        training_env = training_env_of(policy)
        if training_env is not None and layers.has_workers(training_env):
            return int(policy.num_timesteps)
        return 0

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
        self._count(env, int(move >= 0), n_copies=1)

    def batch(self, env: HookableBatch, moves: Ints) -> None:
        self._count(env, int((moves >= 0).sum()), env.num_envs)

    def _count(self, env: Hookable, steps: int, n_copies: int) -> None:
        if not self.covers(env.model):
            return
        if self.process != os.getpid():
            path = self.folder / f"{os.getpid()}-{id(env)}"
            with suppress(FileNotFoundError), path.open("ab") as file:  # gone when the run is over
                file.write(bytes(steps))
            return
        if "tap" not in vars(env) and not self.is_agents_thread():
            return
        self._steps_here += steps
        if not steps:
            self.on_use(env)
        elif env is not self._last_stepped:
            self._note_turn(env, n_copies)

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
def metering(env: Layer) -> Iterator[Meter]:
    """Count every copy of `env`, and any environment in this thread, its threads and its forks."""
    base = layers.bases(env)[0]
    with tempfile.TemporaryDirectory(prefix="token-envs-", ignore_cleanup_errors=True) as folder:
        meter = Meter(base.model.env_id, digest_of(base.model), Path(folder))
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
