"""Read the agents, the tasks and the seeds that a benchmark is given."""

import itertools
import reprlib
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from token_envs import checks
from token_envs.arrays import Env

from ..adapters.environments.loading import make, resolve
from ..learning.registry import LEARNERS, default_learners
from ..support import extras
from ..support.errors import running_users_code
from .runs import BASELINE_NAMES, AgentSource
from .suite import ALL_TASKS, tasks_of

OWN_AGENT_STEPS = 100_000
MAX_SEEDS = 10_000

AgentsArgument = Sequence[AgentSource] | Mapping[str, AgentSource] | None
TasksArgument = Sequence[str] | Mapping[str, Env] | None
Item = TypeVar("Item")


def read_agents(agents: AgentsArgument) -> dict[str, AgentSource]:
    """Each agent by its label, once it is known to load."""
    if not isinstance(agents, Mapping):
        sources: list[AgentSource] = []
        if agents is None:
            sources += default_learners()
        elif isinstance(agents, str) or callable(agents):
            sources.append(agents)
        else:
            sources += agents
        labels = _distinct("agents", [_label_of(source) for source in sources])
        agents = dict(zip(labels, sources, strict=True))
    _distinct("agents", list(agents))
    for source in agents.values():
        _check_agent(source)
    return dict(agents)


def read_tasks(tasks: TasksArgument, suite: str) -> dict[str, Env]:
    """Each task's environment by its label."""
    whole_suite = tasks_of(suite)
    if isinstance(tasks, Mapping):
        _distinct("tasks", list(tasks))
        return dict(tasks)
    if tasks is None:
        tasks = list(whole_suite)
    elif isinstance(tasks, str):
        tasks = [tasks]
    return {name: make_task(name, {}) for name in _distinct("tasks", list(tasks))}


def make_task(name: str, parameters: Mapping[str, object]) -> Env:
    """The environment of a task in a suite, or of an id."""
    env_id, own_parameters = ALL_TASKS.get(name, (name, {}))
    return make(env_id, {**own_parameters, **parameters}, also=list(ALL_TASKS))


def read_seeds(seeds: int | Sequence[int]) -> list[int]:
    """The seeds themselves, from a list or from their number."""
    if isinstance(seeds, Sequence | np.ndarray):
        enough = list(itertools.islice(seeds, MAX_SEEDS + 1))
        if len(enough) > MAX_SEEDS:
            raise ValueError(f"seeds must be at most {MAX_SEEDS:,}, got {reprlib.repr(seeds)}")
        return _distinct("seeds", [checks.integer("a seed", seed, 0) for seed in enough])
    return list(range(checks.integer("seeds", seeds, 1, MAX_SEEDS)))


def default_steps(source: AgentSource) -> int:
    """An agent's allowance of steps, if none is given."""
    if isinstance(source, str) and source in LEARNERS:
        return LEARNERS[source]
    return OWN_AGENT_STEPS


def _label_of(source: AgentSource) -> str:
    if isinstance(source, str):
        return source
    return getattr(source, "__name__", type(source).__name__)


def _check_agent(source: AgentSource) -> None:
    if isinstance(source, str) and ":" in source:
        with running_users_code(f"cannot load agent {source}"):
            function = resolve(source)
        if not callable(function):
            raise ValueError(f"an agent must be a function, got {function!r}")
    elif not callable(source):
        checks.choice("agent", source, [*LEARNERS, *BASELINE_NAMES, "module:function"])
        if source in extras.MODULES:
            extras.require(source)


def _distinct(name: str, values: list[Item]) -> list[Item]:
    if not values or len(set(values)) < len(values):
        raise ValueError(f"{name} must be one or more, all different, got {values}")
    return values
