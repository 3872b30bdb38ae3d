"""Find the layers of an environment: Gymnasium's wrappers and batches, and Stable-Baselines3's."""

import gc
import io
import pickle
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from token_envs.env import TokenEnv
from token_envs.fleets.env import FleetEnv
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from .snapshots import Sink, is_output

# What `gym.make` and `gym.make_vec` give. Batches go by name, since importing them loads Numba.
BARE = (TokenEnv, FleetEnv, OrderEnforcing, PassiveEnvChecker, TimeLimit)
NATIVE_BATCHES = ("token_envs.vector.TokenVectorEnv", "token_envs.fleets.vector.FleetVectorEnv")


def class_name(layer: Any) -> str:
    return f"{type(layer).__module__}.{type(layer).__name__}"


def is_vec_env(layer: Any) -> bool:
    """Whether it is a Stable-Baselines3 `VecEnv`, without importing that library."""
    return hasattr(type(layer), "step_wait") and hasattr(type(layer), "env_method")


def is_env(value: Any) -> bool:
    return isinstance(value, gym.Env | VectorEnv) or is_vec_env(value)


def is_remote(layer: Any) -> bool:
    """Whether its copies live in other processes."""
    return isinstance(layer, AsyncVectorEnv) or (is_vec_env(layer) and "remotes" in vars(layer))


def has_workers(env: Any) -> bool:
    return any(map(is_remote, bases(env)))


def is_bare(env: Any) -> bool:
    """Whether `env` is just what `gym.make` or `gym.make_vec` built."""
    return all(
        (type(layer) in BARE or class_name(layer) in NATIVE_BATCHES)
        and not {"step", "reset", "action_masks"} & vars(layer).keys()
        for layer in layers(env)
    )


def inside(layer: Any) -> list[Any]:
    """What `layer` directly holds."""
    if isinstance(layer, gym.Wrapper | VectorWrapper):
        return [layer.env]
    if not is_env(layer):
        return []
    held = vars(layer).get("venv", vars(layer).get("envs"))
    if held is None:
        return [] if layer.unwrapped is layer else [layer.unwrapped]
    return list(held) if isinstance(held, list | tuple) else [held]


def layers(env: Any) -> Iterator[Any]:
    """Every layer of every copy, each before those inside it."""
    yield env
    for layer in inside(env):
        yield from layers(layer)


def chain(env: Any) -> list[Any]:
    """The layers of the first copy, from the outside in."""
    return [env, *(chain(held[0]) if (held := inside(env)) else [])]


def bases(env: Any) -> list[Any]:
    """The innermost layers."""
    return [layer for layer in layers(env) if not inside(layer)]


def space_of(env: Any, kind: str) -> Any:
    """One copy's "observation" or "action" space."""
    return getattr(env, f"{'single_' * isinstance(env, VectorEnv)}{kind}_space")


def model_of(env: Any) -> Model:
    """The model behind one sensor's environment, whether single, batched or wrapped."""
    if isinstance(model := problem_of(env), Fleet):
        raise ValueError(
            f"this takes one sensor, got a fleet of {model.layout}; a fleet goes to solve, "
            "solve_relaxed, evaluate, simulate, baseline, train, compare or benchmark"
        )
    return model


def fleet_of(env: Any) -> Fleet:
    if not isinstance(fleet := problem_of(env), Fleet):
        raise ValueError(f"this takes a fleet, such as gym.make('TokenFleet-v0'), got {env!r}")
    return fleet


def digest_of(model: Model | Fleet) -> str:
    return model.digest if isinstance(model, Fleet) else model.system.digest


def identity(model: Model | Fleet) -> Any:
    """Equal for two models that behave alike."""
    return digest_of(model), getattr(model, "buckets", None)


def problem_of(env: Any) -> Model | Fleet:
    """The model or the fleet behind an environment."""
    if isinstance(env, Model | Fleet):
        return env
    found = [
        getattr(base, "model", None)
        for end in bases(env)
        for base in (bases(local_copy(end)) if is_remote(end) else [end])
    ]
    models = [model for model in found if isinstance(model, Model | Fleet)]
    if len(models) < len(found):
        raise ValueError(
            f"expected an environment with a known model, such as gym.make('TokenAoII-v0'), "
            f"got {env!r}"
        )
    for other in models[1:]:
        if identity(other) != identity(models[0]):
            raise ValueError(
                f"the copies in a batch must share one model, got {models[0].parameters} and "
                f"{other.parameters}; pass one of them"
            )
    return models[0]


def local_copy(remote: Any) -> Any:
    """The same kind of batch in this process, around copies of what the workers hold."""
    call = remote.call if isinstance(remote, AsyncVectorEnv) else remote.env_method
    if not all(call("has_wrapper_attr", "visit")):
        raise ValueError(f"the workers of {remote!r} hold no environment with a known model")
    sent = call("visit", partial(_pickled, set(call("__hash__"))))
    for failure in (answer for answer in sent if isinstance(answer, str)):
        raise ValueError(
            f"cannot copy the environments out of {type(remote).__name__}: {failure}; pass one "
            "environment with the same wrappers"
        )
    makers = [partial(pickle.loads, answer) for answer in sent]
    if isinstance(remote, AsyncVectorEnv):
        return SyncVectorEnv(makers, autoreset_mode=remote.autoreset_mode)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(list(makers))


def _pickled(outermost: set[int], base: TokenEnv) -> bytes | str:
    """In a worker: the stack around `base`, or why it cannot be sent. To raise would end it."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            return (Sink, ()) if is_output(value) else super().reducer_override(value)

    try:
        envs = (value for value in gc.get_objects() if issubclass(type(value), gym.Env))
        stack = next(env for env in envs if hash(env) in outermost and env.unwrapped is base)
        Pickler(data := io.BytesIO()).dump(stack)
    except Exception as error:
        return repr(error)
    return data.getvalue()
