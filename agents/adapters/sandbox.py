"""Use somebody's environment and agent, and leave no trace in them."""

from collections.abc import Iterator
from contextlib import contextmanager

from token_envs.env import TokenEnv
from token_envs.model import Model

from . import foreign, layers
from .models import normaliser_of
from .remote import local_copy
from .snapshots import Snapshot
from .types import Agent, EnvLike, Layer

# By package. These change nothing that an agent sees, and what they record could not be taken back.
RECORDERS = {
    "gymnasium": ("HumanRendering", "RecordVideo", "RenderCollection"),
    "minari": ("DataCollector",),
    "stable_baselines3": ("Monitor", "VecVideoRecorder"),
}


@contextmanager
def sandboxed(env: EnvLike, agent: Agent = None, *, frozen: bool = False) -> Iterator[Layer]:
    """Yield `env` ready to be driven. Afterwards it and `agent` are as they were.

    The agent's own normaliser stands still, and with `frozen` so do all running statistics.
    """
    if isinstance(env, Model):
        env = TokenEnv(env)
    as_found = Snapshot(env, agent)
    try:
        as_found.silence()
        stack = _without_workers(env)
        for layer in layers.all_layers(stack):
            _bypass_recorder(layer)
        _freeze_statistics(stack, agent, all_of_them=frozen)
        yield stack
    finally:
        as_found.restore()


def _without_workers(env: Layer) -> Layer:
    """`env`, with copies in this process in the place of any workers."""
    if layers.is_remote(env):
        return local_copy(env)
    for name in ("env", "venv", "envs"):
        held = vars(env).get(name)
        if layers.is_env(held):
            setattr(env, name, _without_workers(held))
    return env


def _bypass_recorder(layer: Layer) -> None:
    package = type(layer).__module__.partition(".")[0]
    if type(layer).__name__ not in RECORDERS.get(package, ()):
        return
    (inner,) = layers.inner_layers(layer)
    layer.reset = inner.reset
    if layers.is_vec_env(layer):
        layer.step_wait = inner.step_wait
    else:
        layer.step = inner.step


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
