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
from token_envs.model import Model

from ..policies.baselines import Uniform
from ..policies.policy import Policy
from ..scoring.probing import NoTable
from ..scoring.signs import Doubt
from ..scoring.tabulation import agent_of, tabulate
from ..support import stacks
from ..support.loading import summary
from .meter import Meter

ADVICE = "hand back the environment whose observations the policy reads, as in `yield policy, env`"
REMEMBERED = 1024

Table = tuple[Model, Floats]


class Views:
    """The stacks that an agent has built or driven, besides the one that it was given."""

    def __init__(self, given: Any, meter: Meter) -> None:
        self.given, self.model, self.meter = given, stacks.model_of(given), meter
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

    def table(self, policy: Any, declared: Any) -> Table:
        """The table of `policy` as the agent ran it, or an error with advice."""
        if declared is not None:
            if not self._is_task(declared):
                raise ValueError(
                    f"the agent handed back {declared}, which is closed, or is not the task's "
                    f"system with {self.model.parameters}"
                )
            return tabulate(declared, policy, frozen=True)
        if isinstance(agent_of(policy), Policy | Uniform):
            return tabulate(self.given, policy)
        own = getattr(policy, "get_env", lambda: None)()
        if own is not None and self._is_task(own):
            return tabulate(own, policy, frozen=True)
        with warnings.catch_warnings(action="error", category=Doubt):
            try:
                return self._agreed(policy)
            except Doubt as doubt:
                raise ValueError(f"{doubt}: {ADVICE}") from None

    def _agreed(self, policy: Any) -> Table:
        """The one table that `policy` has in every stack whose observations it can read."""
        others = self._outermost()
        if self.meter.elsewhere and not any(map(stacks.has_workers, others)):
            raise ValueError(f"the agent stepped in other processes, out of sight; {ADVICE}")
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
        return list({_make_of(env): env for env in tops}.values())

    def _concerns(self, env: Any) -> bool:
        """An environment with no model of its own counts if it was seen to drive the task."""
        if not isinstance(env, gym.Wrapper | VectorWrapper) or stacks.has_workers(env):
            return True
        model = getattr(stacks.bases(env)[0], "model", None)
        return isinstance(model, Model) and self.meter.covers(model)

    def _is_task(self, env: Any) -> bool:
        try:
            model = stacks.model_of(env)
        except (ValueError, OSError, gym.error.Error):  # the last two if its workers are closed
            return False
        return (model.system.digest, model.buckets) == (self.meter.digest, self.model.buckets)

    def _shows_the_same(self, env: Any) -> bool:
        plain = stacks.is_bare(env) and stacks.is_bare(self.given)
        return plain and stacks.model_of(env).observation == self.model.observation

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


def _shape(env: Any) -> Any:
    return stacks.space_of(env, "observation").shape


def _make_of(env: Any) -> tuple[Any, ...]:
    return (*map(type, stacks.chain(env)), repr(stacks.space_of(env, "observation")))


def _story(env: Any) -> str:
    own = [type(layer).__name__ for layer in stacks.chain(env) if type(layer) not in stacks.BARE]
    return f"the agent used {' around '.join(own) or 'other observations'} without saying so"
