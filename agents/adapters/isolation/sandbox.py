"""Use somebody's environment and agent, and leave no trace in them.

Scoring steers an environment and rewinds whatever the agent holds. Two calls may share any part of
those, so there is one lock for all of them. The chain is solved after the lock has been released.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from token_envs.env import TokenEnv
from token_envs.model import Model

from ...support.errors import one_line
from ..inspecting import foreign, layers
from ..inspecting.agents import is_library, is_network, keeping_modes, normaliser_of
from ..types import Agent, EnvLike, Layer
from .generators import borrowing_global_generators
from .remote import brought_home
from .snapshots import Snapshot
from .taps import tapped

_locks: dict[int, threading.RLock] = {}  # by process, since a fork may copy one that is held

# By package. These change nothing that an agent sees, and what they record could not be taken back.
RECORDERS = {
    "gymnasium": ("HumanRendering", "RecordVideo", "RenderCollection"),
    "minari": ("DataCollector",),
    "stable_baselines3": ("Monitor", "VecVideoRecorder"),
}


@contextmanager
def exclusive() -> Iterator[None]:
    """Wait until no other thread is using a user's environment through this package."""
    with _locks.setdefault(os.getpid(), threading.RLock()):
        yield


@contextmanager
def sandboxed(env: EnvLike, agent: Agent = None, *, frozen: bool = False) -> Iterator[Layer]:
    """Yield `env` ready to be driven. Afterwards it and `agent` are as they were.

    The agent's own normaliser stands still, and with `frozen` so do all running statistics.
    """
    stack: Layer = TokenEnv(env) if isinstance(env, Model) else env
    with exclusive(), borrowing_global_generators(), ExitStack() as undo:
        for base in layers.bases(stack):
            if layers.is_remote(base):
                undo.enter_context(brought_home(base))
        undo.enter_context(keeping_modes(agent))
        as_found = Snapshot(stack, agent)
        undo.callback(as_found.restore)

        as_found.silence()
        stack = tapped(stack)
        for layer in layers.all_layers(stack):
            _bypass_recorder(layer)
        count_apart(stack)
        _freeze_statistics(stack, agent, all_of_them=frozen)
        try:
            yield stack
        except (TypeError, AttributeError, LookupError) as error:
            wrappers = " around ".join(layers.added_layer_names(stack)) or "the environment"
            raise ValueError(
                f"cannot score {type(agent).__name__} through {wrappers}: {one_line(error)}"
            ) from error


def can_run_on_copies(agent: Agent, env: EnvLike) -> bool:
    """Whether it is a network that takes batches, and cannot be reading `env` itself."""
    if not is_network(agent):
        return False
    if hasattr(agent, "get_env") and is_library(type(agent).__module__):
        return True  # it holds its training environment, but acts on its inputs alone
    with exclusive():
        held = Snapshot(agent)
    return not any(map(held.reaches, layers.bases(env)))


def count_apart(copied: Layer) -> None:
    """A copy of a `RecordRegret` adds its steps to the original. Stop that throughout a stack."""
    for layer in layers.all_layers(copied):
        if hasattr(type(layer), "_count_apart"):
            layer._count_apart()


def _bypass_recorder(layer: Layer) -> None:
    package = type(layer).__module__.partition(".")[0]
    if type(layer).__name__ not in RECORDERS.get(package, ()):
        return
    (inner,) = layers.inner_layers(layer)
    layer.reset = inner.reset
    if layers.is_vec_env(layer):
        layer.step_wait = inner.step_wait
    else:
        layer.step = lambda action: inner.step(action)  # looked up late, since it may be tapped


def _freeze_statistics(stack: Layer, agent: Agent, all_of_them: bool) -> None:
    """Stop normalisers from learning. Copies that each keep statistics all get the first's."""
    first_statistics: dict[tuple[type, int], object] = {}
    for layer in layers.all_layers(stack):
        if not foreign.keeps_observation_statistics(layer):
            continue
        if all_of_them or layer is normaliser_of(agent):
            setattr(layer, layers.statistics_switch(layer), False)
            depth = len(layers.first_copy(layer))
            layer.obs_rms = first_statistics.setdefault((type(layer), depth), layer.obs_rms)
