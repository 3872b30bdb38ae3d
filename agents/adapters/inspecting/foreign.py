"""Every use of another library's private or undocumented names.

Each function has a test that fails, and says why, when its library changes.
"""

import random
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from token_envs.arrays import Space

from ..types import Agent, Layer, Nest


def numpy_global_generator() -> np.random.RandomState:
    """The generator behind `np.random.random` and its like."""
    return np.random.mtrand._rand


def python_global_generator() -> random.Random:
    """The generator behind `random.random` and its like."""
    return random._inst


def set_generator_of_space(space: Space, generator: np.random.Generator) -> None:
    """Give one Gymnasium space a generator. `Space.seed` would also reach the spaces inside it."""
    vars(space)["_np_random"] = generator


def last_training_observations(model: Agent) -> Nest | None:
    """The batch that a Stable-Baselines3 model saw last in training, if it has kept one."""
    return getattr(model, "_last_obs", None)


def last_unnormalised_observations(model: Agent) -> Nest | None:
    """What a Stable-Baselines3 model keeps beside `last_training_observations`, even once loaded.

    Under a `VecNormalize` it is the same batch before scaling. Without one, an on-policy model has
    None, and an off-policy model has the batch of the step before.
    """
    return getattr(model, "_last_original_obs", None)


def module_running_in(thread: threading.Thread) -> str:
    """The module of a thread's target, or else of its class."""
    code = getattr(thread, "_target", None) or type(thread)
    return str(getattr(code, "__module__", ""))


def take_pending_seeds(vec_env: Layer) -> list[int | None]:
    """The seeds that `VecEnv.seed` has left for the next reset. They are used only once."""
    seeds: list[int | None] = vec_env._seeds
    vec_env._reset_seeds()
    return seeds


def chosen_copies(vec_env: Layer, indices: int | Iterable[int] | None) -> list[int]:
    """The copies that an `indices` argument of a `VecEnv` method stands for."""
    return list(vec_env._get_indices(indices))


def has_worker_pipes(vec_env: Layer) -> bool:
    """Whether a `VecEnv` is a `SubprocVecEnv`, or is built like one."""
    return "remotes" in vars(vec_env)


def attributes_without_pipes(remote: Layer) -> dict[str, object]:
    """The attributes of a `SubprocVecEnv` or an `AsyncVectorEnv`, but for its workers' pipes."""
    pipes = ("remotes", "parent_pipes")
    return {name: value for name, value in vars(remote).items() if name not in pipes}


def keeps_observation_statistics(layer: Layer) -> bool:
    """Whether it is a normaliser of Gymnasium's or of Stable-Baselines3's, with an `obs_rms`."""
    return "obs_rms" in vars(layer)


def log_own_row(model: Agent, values: Mapping[str, float], steps: int) -> None:
    """Write a row to a Stable-Baselines3 model's log, and keep what it has recorded for its own."""
    logger = model.logger
    records = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
    pending = [dict(record) for record in records]
    for record in records:
        record.clear()

    for name, value in values.items():
        logger.record(name, value)
    logger.record("time/total_timesteps", steps, exclude="tensorboard")
    logger.dump(steps)

    for record, entries in zip(records, pending, strict=True):
        record.update(entries)


def constructor_arguments(wrapper: Layer) -> dict[str, Any]:
    """Those that a Gymnasium wrapper has recorded of itself."""
    return dict(vars(wrapper)["_saved_kwargs"])
