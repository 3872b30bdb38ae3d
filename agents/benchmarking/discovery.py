"""Find the stack through which a benchmark agent's policy is meant to be scored.

An agent may wrap its environment without saying so. The stacks that it builds or drives are
therefore logged, and its policy is scored only if they leave no doubt.
"""

import inspect
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import wraps
from typing import NamedTuple

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, VectorWrapper

from token_envs.hooks import Hookable
from token_envs.problem import Problem, behave_alike
from token_envs.wrappers import TokenBucket

from ..adapters.agents.actors import CallingConvention
from ..adapters.agents.mismatches import MismatchWarning
from ..adapters.environments.probing import NoTable
from ..adapters.environments.stacks import problem_of
from ..adapters.inspecting import layers
from ..adapters.inspecting.agents import training_env_of
from ..adapters.isolation.taps import tapped
from ..adapters.tabulating.tabulation import AgentTable, policy_in, tabulate
from ..adapters.types import Agent, Layer
from ..policies.base import BasePolicy
from ..support.errors import collecting_warnings, one_line, warn
from .meter import Meter

ADVICE = "hand back the environment whose observations the policy reads, as in `yield policy, env`"
MAX_REMEMBERED = 1024


class KnownStack(NamedTuple):
    """The stack that a policy is meant for, and how to read the policy there."""

    env: Layer
    convention: CallingConvention


class StackLog:
    """The stacks that an agent has built or driven, besides the one that it was `given`."""

    def __init__(self, given: Layer, meter: Meter) -> None:
        self.given = given
        self._problem = problem_of(given)
        self._meter = meter
        self._seen = deque[Layer](maxlen=MAX_REMEMBERED)
        meter.on_use = self._log_caller

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Log the wrappers built in this block, which may never be stepped in this process."""
        with ExitStack() as undo:
            for cls in (gym.Wrapper, VectorWrapper, AsyncVectorEnv):
                undo.callback(setattr, cls, "__init__", cls.__init__)
                cls.__init__ = self._logging(cls.__init__)  # type: ignore[method-assign]
            yield

    def known_stack(
        self, policy: Agent, declared: Layer | None, convention: CallingConvention
    ) -> KnownStack | None:
        """The policy's stack, if the agent has declared it or the policy itself tells."""
        if declared is not None:
            if not self._is_task(declared):
                raise ValueError(
                    f"the agent handed back {declared}, which is closed, or is not the task's "
                    f"system with {self._problem.parameters}"
                )
            return KnownStack(declared, replace(convention, frozen=True))
        if isinstance(policy_in(policy), BasePolicy):
            return KnownStack(self.given, convention)
        training_env = training_env_of(policy)
        if training_env is not None and self._is_task(training_env):
            return KnownStack(training_env, replace(convention, frozen=True))
        return None

    def agreed_table(self, policy: Agent) -> AgentTable:
        """The one table that `policy` has in every logged stack whose observations it can read."""
        stacks = self._outermost()
        tables = []
        failure = None
        try:
            tables.append(_sure_table(self.given, policy))
            stacks = [env for env in stacks if not self._is_bare_like_given(env)]
        except Exception as error:  # then a plain batch, too, may be what it reads
            if isinstance(error, NoTable) and all(map(self._shows_as_given, stacks)):
                raise
            failure = error

        for env in stacks:
            table = self._table_in(env, policy, must_work=failure is not None)
            if table is not None:
                tables.append(table)
                if not tables[0].controller.is_close_to(table.controller, 1e-6):
                    raise ValueError(f"{_undeclared(env)}, which changes the score; {ADVICE}")

        if isinstance(failure, MismatchWarning) and not tables:
            raise ValueError(f"{failure}: {ADVICE}")
        if failure is not None and not tables:
            raise failure
        return tables[0]

    def check_all_transparent(self) -> None:
        """Refuse any logged stack that might change what the policy sees or does."""
        for env in self._outermost():
            if not self._shows_as_given(env):
                raise ValueError(f"{_undeclared(env)}; {ADVICE}")

    def _shows_as_given(self, env: Layer) -> bool:
        if not layers.is_transparent(env):
            return False
        return problem_of(env).observation == self._problem.observation

    def _table_in(self, env: Layer, policy: Agent, must_work: bool) -> AgentTable | None:
        """The table in one stack, or None if the policy is plainly not meant for it."""
        try:
            if not self._is_task(env):
                raise ValueError("it is not the task's environment, or it is closed")
            return _sure_table(env, policy)
        except Exception as error:
            shape = layers.observation_space_of(env).shape
            has_given_shape = shape == layers.observation_space_of(self.given).shape
            if must_work or has_given_shape or isinstance(error, NoTable):
                raise ValueError(f"{_undeclared(env)} ({one_line(error)}); {ADVICE}") from None
        return None

    def _outermost(self) -> list[Layer]:
        """The latest of each make of stack around the task's system."""
        relevant = {id(env): env for env in self._seen if self._is_relevant(env)}
        not_outermost = {id(self.given)}
        for env in relevant.values():
            _, *inner = layers.all_layers(env)
            not_outermost.update(map(id, inner))
        stacks = [env for key, env in relevant.items() if key not in not_outermost]
        if self._meter.steps_elsewhere and not any(map(layers.has_workers, stacks)):
            raise ValueError(f"the agent stepped in other processes, out of sight; {ADVICE}")
        latest = {_make_of(env): env for env in stacks}
        return list(latest.values())

    def _is_relevant(self, env: Layer) -> bool:
        """An environment with no model of its own counts if it was seen to drive the task."""
        if not isinstance(env, gym.Wrapper | VectorWrapper) or layers.has_workers(env):
            return True
        problem = getattr(layers.bases(env)[0], "model", None)
        return isinstance(problem, Problem) and self._meter.covers(problem)

    def _is_task(self, env: Layer) -> bool:
        try:
            problem = problem_of(env)
        except (ValueError, OSError, gym.error.Error):  # the last two if its workers are closed
            return False
        return behave_alike(problem, self._problem)

    def _is_bare_like_given(self, env: Layer) -> bool:
        both_bare = layers.is_bare(env) and layers.is_bare(self.given)
        is_batch_of_one = getattr(env, "num_envs", 0) == 1  # which a function may read in two ways
        has_same_form = problem_of(env).observation == self._problem.observation
        return both_bare and has_same_form and not is_batch_of_one

    def _logging(self, initialise: Callable[..., None]) -> Callable[..., None]:
        @wraps(initialise)
        def initialise_and_log(env: Layer, /, *args: object, **kwargs: object) -> None:
            initialise(env, *args, **kwargs)
            if self._meter.is_agents_thread() and not isinstance(env, Hookable):
                self._seen.append(env)
                self._tap(env)

        return initialise_and_log

    def _tap(self, env: Layer) -> None:
        """An environment with a table has no hooks, so one that the agent makes is given them."""
        if isinstance(env, gym.Wrapper) and type(env.unwrapped) is type(self.given.unwrapped):
            with suppress(ValueError):  # then it is not the task
                env.env = tapped(env.env)  # `env` itself is only half built
                if isinstance(env, TokenBucket):
                    tapped(env)

    def _log_caller(self, base: Hookable) -> None:
        """Log the outermost environment that has a method on the call stack."""
        outermost: Layer = base
        frame = inspect.currentframe()
        while frame is not None:
            is_method = frame.f_code.co_varnames[:1] == ("self",)
            if is_method and layers.is_env(frame.f_locals.get("self")):
                outermost = frame.f_locals["self"]
            frame = frame.f_back
        if not any(env is outermost for env in self._seen):
            self._seen.append(outermost)


def can_skip_wrappers(env: Layer, policy: Agent) -> bool:
    """Whether `policy` would do just the same on the bare environment."""
    sees_only_its_inputs = hasattr(policy, "get_env") or isinstance(policy_in(policy), BasePolicy)
    return sees_only_its_inputs and layers.is_transparent(env)


def _sure_table(env: Layer, policy: Agent) -> AgentTable:
    """The table through a stack. A doubt that it is the policy's own stack is raised."""
    with collecting_warnings() as doubts:
        table = tabulate(env, policy)
    for doubt in doubts:
        if isinstance(doubt, MismatchWarning):
            raise doubt
        warn(doubt.args[0], type(doubt))
    return table


def _make_of(env: Layer) -> Hashable:
    """Equal for two stacks with the same classes and the same observation space."""
    classes = tuple(map(type, layers.first_copy(env)))
    return classes, repr(layers.observation_space_of(env))


def _undeclared(env: Layer) -> str:
    wrappers = " around ".join(layers.added_layer_names(env))
    return f"the agent used {wrappers or 'other observations'} without saying so"
