"""Count the steps that an agent takes, on any copy of its task, and hold it to its budget."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from token_envs.arrays import Ints
from token_envs.batches import NativeBatch
from token_envs.env import TokenEnv
from token_envs.fleets.env import FleetEnv
from token_envs.fleets.model import Fleet
from token_envs.hooks import TransitionHook as Tap
from token_envs.model import Model

from ..support.stacks import digest_of

# PPO's usual rollouts: 2,048 steps on each of a few copies, or 128 on each of many.
LONG_ROLLOUT, FEW_COPIES, SHORT_ROLLOUT = 2048, 16, 128


class Meter(Tap):
    """In another process, it counts by adding a byte for each step to a file in `folder`."""

    def __init__(self, env_id: str | None, digest: str, folder: Path) -> None:
        self.env_id, self.digest, self.folder = env_id, digest, folder
        self.process: int | None = None
        self.met: Callable[[Any], None] = lambda base: None
        self._steps = self._copies = self._alternating = 0
        self._last, self._turns = None, WeakKeyDictionary[Any, int]()

    def __deepcopy__(self, memo: Any) -> "Meter":
        return self

    def __reduce__(self) -> Any:
        return Meter, (self.env_id, self.digest, self.folder)

    @property
    def elsewhere(self) -> int:
        return sum(file.stat().st_size for file in self.folder.iterdir())

    @property
    def steps(self) -> int:
        return self._steps + self.elsewhere

    @property
    def rollout(self) -> int:
        """The most steps that one rollout explains, given the copies that have run side by side."""
        copies = max(1, self._copies + len(list(self.folder.iterdir())))
        return max(LONG_ROLLOUT * min(copies, FEW_COPIES), SHORT_ROLLOUT * copies)

    def covers(self, model: Model | Fleet) -> bool:
        """Whether it is the task's system, perhaps with other buckets or parameters."""
        return digest_of(model) == self.digest or model.env_id == (self.env_id or "")

    def single(self, env: Any, move: int) -> None:
        self._count(env, move >= 0)

    def batch(self, env: Any, moves: Ints) -> None:
        self._count(env, int((moves >= 0).sum()))

    def _count(self, env: Any, steps: int) -> None:
        if not self.covers(env.model):
            return
        if self.process != os.getpid():
            file = self.folder / f"{os.getpid()}-{id(env)}"
            with suppress(FileNotFoundError), file.open("ab") as tally:  # gone when the run is over
                tally.write(bytes(steps))
            return
        self._steps += steps
        if not steps:
            self.met(env)
        elif env is not self._last:
            self._last, size = env, getattr(env, "num_envs", 1)
            turns = self._turns[env] = self._turns.get(env, 0) + 1
            if turns == 1:
                self.met(env)
            # One that is used up before the next begins is no further copy.
            self._alternating += size * (turns == 2)
            self._copies = max(self._copies, size, self._alternating)


@contextmanager
def metering(base: Any) -> Iterator[Meter]:
    """Count every environment in this process and its forks, and every pickled copy of `base`."""
    with tempfile.TemporaryDirectory(prefix="token-envs-", ignore_cleanup_errors=True) as folder:
        meter = Meter(base.model.env_id, digest_of(base.model), Path(folder))
        meter.process = os.getpid()
        base.tap = TokenEnv.tap = NativeBatch.tap = FleetEnv.tap = meter
        try:
            yield meter
        finally:
            base.tap = TokenEnv.tap = NativeBatch.tap = FleetEnv.tap = None


class Allowance:
    """A run may get one rollout further ahead of its checkpoints at each of them.

    That is what training for the difference between two checkpoints, rounded up, amounts to.
    """

    def __init__(self, checkpoints: list[int]) -> None:
        self.left, self.ahead = list(checkpoints), 0

    def check(self, taken: int, rollout: int) -> None:
        """Call it at each checkpoint. It raises once the run cannot end within the rule."""
        budget, excused = self.left[-1], self.ahead + rollout * len(self.left)
        if taken > budget + excused:
            raise ValueError(
                f"the agent took {taken:,} steps, and its budget is {budget:,}; rollouts of "
                f"{rollout:,} steps would explain up to {budget + excused:,}"
            )
        self.ahead = max(0, min(taken - self.left.pop(0), self.ahead + rollout))
