"""Find the environment through which an agent's policy is meant to be scored."""

import inspect
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, VectorWrapper

from token_envs.arrays import Floats
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ..policies.baselines import Uniform
from ..policies.fleets import FleetPolicy
from ..policies.policy import Policy
from ..scoring.probing import NoTable
from ..scoring.signs import Doubt
from ..scoring.tabulation import agent_of, tabulate
from ..support import stacks
from ..support.loading import summary
from ..support.snapshots import is_library
from .meter import Meter

ADVICE = "hand back the environment whose observations the policy reads, as in `yield policy, env`"
REMEMBERED = 1024
CLEAR = ("DummyVecEnv", "Monitor", "RecordEpisodeStatistics", "SyncVectorEnv", "VecMonitor")
ADAPTER = "token_agents.learning.adapter.VecEnvAdapter"

Table = tuple[Model, Floats]


class Views:
    """The stacks that an agent has built or driven, besides the one that it was given."""

    def __init__(self, given: Any, meter: Meter) -> None:
        self.given, self.model, self.meter = given, stacks.problem_of(given), meter
        self.seen = deque[Any](maxlen=REMEMBERED)
        meter.met = self._note_caller

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note the wrappers built in this block, which may never be stepped in this process."""
        with ExitStack() as undo:
            for kind in (gym.Wrapper, VectorWrapper, AsyncVectorEnv):
                undo.callback(setattr, kind, "__init__", kind.__init__)
                kind.__init__ = self._noting(kind.__init__)  # type: ignore[method-assign]
            yield

    def table(self, policy: Any, declared: Any) -> Any:
        """The table of `policy` as the agent ran it, or an error with advice."""
        if declared is not None:
            if not self._is_task(declared):
                raise ValueError(
                    f"the agent handed back {declared}, which is closed, or is not the task's "
                    f"system with {self.model.parameters}"
                )
            return self._through(declared, policy)
        if isinstance(agent_of(policy), Policy | Uniform | FleetPolicy):
            return self._through(self.given, policy, frozen=False)
        own = getattr(policy, "get_env", lambda: None)()
        if own is not None and self._is_task(own):
            return self._through(own, policy)
        with warnings.catch_warnings(action="error", category=Doubt):
            try:
                return self._agreed(policy)
            except Doubt as doubt:
                raise ValueError(f"{doubt}: {ADVICE}") from None

    def _through(self, env: Any, policy: Any, frozen: bool = True) -> Any:
        return tabulate(env, policy, frozen=frozen)

    def _agreed(self, policy: Any) -> Any:
        """The one table that `policy` has in every stack whose observations it can read."""
        others = self._outermost()
        wrapped = [env for env in others if not self._shows_the_same(env)]
        tables, errors = list[Table](), list[Exception]()
        try:
            tables.append(tabulate(self.given, policy))
        except Exception as error:
            errors, wrapped = [error], others  # a plain batch, too, may be what it reads
        for env in wrapped:
            try:
                if not self._is_task(env):
                    raise ValueError("it is not the task's environment, or it is closed")
                tables.append(tabulate(env, policy))
            except Exception as error:
                if errors or _shape(env) == _shape(self.given) or isinstance(error, NoTable):
                    raise ValueError(f"{_story(env)} ({summary(error)}); {ADVICE}") from None
            if not np.allclose(tables[0][1], tables[-1][1], atol=1e-6):
                raise ValueError(f"{_story(env)}, which changes the score; {ADVICE}")
        if not tables:
            raise errors[0]
        return tables[0]

    def _outermost(self) -> list[Any]:
        """The latest of each make of stack around the task's system."""
        whole = {id(env): env for env in self.seen if self._concerns(env)}
        inner = {id(layer) for env in whole.values() for layer in list(stacks.layers(env))[1:]}
        tops = [env for key, env in whole.items() if key not in inner and env is not self.given]
        if self.meter.elsewhere and not any(map(stacks.has_workers, tops)):
            raise ValueError(f"the agent stepped in other processes, out of sight; {ADVICE}")
        return list({_make_of(env): env for env in tops}.values())

    def _concerns(self, env: Any) -> bool:
        """An environment with no model of its own counts if it was seen to drive the task."""
        if not isinstance(env, gym.Wrapper | VectorWrapper) or stacks.has_workers(env):
            return True
        model = getattr(stacks.bases(env)[0], "model", None)
        return isinstance(model, Model | Fleet) and self.meter.covers(model)

    def _is_task(self, env: Any) -> bool:
        try:
            model = stacks.problem_of(env)
        except (ValueError, OSError, gym.error.Error):  # the last two if its workers are closed
            return False
        return bool(stacks.identity(model) == stacks.identity(self.model))

    def _shows_the_same(self, env: Any) -> bool:
        plain = stacks.is_bare(env) and stacks.is_bare(self.given)
        return plain and stacks.problem_of(env).observation == self.model.observation

    def _noting(self, initialise: Any) -> Any:
        @wraps(initialise)
        def noting(env: Any, /, *args: Any, **kwargs: Any) -> None:
            initialise(env, *args, **kwargs)
            self.seen.append(env)

        return noting

    def _note_caller(self, base: Any) -> None:
        """The outermost environment that has a method on the call stack."""
        frame, outermost = inspect.currentframe(), base
        while frame := frame and frame.f_back:
            if frame.f_code.co_varnames[:1] == ("self",):
                caller = frame.f_locals.get("self")
                outermost = caller if stacks.is_env(caller) else outermost
        if not any(env is outermost for env in self.seen):
            self.seen.append(outermost)


class FleetViews(Views):
    """A fleet may have too many states for a table, so it gives the environment and the policy."""

    def _through(self, env: Any, policy: Any, frozen: bool = True) -> Any:
        unread = hasattr(policy, "get_env") or isinstance(agent_of(policy), FleetPolicy)
        return stacks.problem_of(env) if unread and _is_clear(env) else env, policy

    def _agreed(self, policy: Any) -> Any:
        for env in self._outermost():
            if not _is_clear(env) or stacks.problem_of(env).observation != self.model.observation:
                raise ValueError(f"{_story(env)}; {ADVICE}")
        return self._through(self.given, policy)


def _is_clear(env: Any) -> bool:
    """Whether each layer is known to pass observations and actions on as they are."""
    return all(
        type(layer) in stacks.BARE
        or (type(layer).__name__ in CLEAR and is_library(type(layer)))
        or stacks.class_name(layer) in (*stacks.NATIVE_BATCHES, ADAPTER)
        for layer in stacks.layers(env)
    )


def _shape(env: Any) -> Any:
    return stacks.space_of(env, "observation").shape


def _make_of(env: Any) -> tuple[Any, ...]:
    return (*map(type, stacks.chain(env)), repr(stacks.space_of(env, "observation")))


def _story(env: Any) -> str:
    own = [type(layer).__name__ for layer in stacks.chain(env) if type(layer) not in stacks.BARE]
    return f"the agent used {' around '.join(own) or 'other observations'} without saying so"
