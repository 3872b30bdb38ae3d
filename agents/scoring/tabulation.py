"""Turn anything that acts into a table of update probabilities."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.layout import Layout
from token_envs.model import Model
from token_envs.wrappers import MaskInObservation

from ..policies.baselines import Uniform
from ..policies.policy import Policy, model_of
from ..support.limits import check_size

BATCH = 8192
REPEAT_CHECKS = 500


def tabulate(env: Any, policy: Any, deterministic: bool = True) -> tuple[Model, Floats]:
    """The model on which `policy` is stationary, and its table there."""
    model = model_of(env)
    if isinstance(policy, Uniform):
        model = policy.extend(model)
        check_size(model.layout.size)
        return model, model.layout.allowed.astype(np.float64)
    layout = model.layout
    check_size(layout.size)
    if isinstance(getattr(policy, "policy", None), Policy):  # a solution stands for its policy
        policy = policy.policy
    if isinstance(policy, Policy):
        policy.check_fits(layout)
        table = policy.table
    elif hasattr(policy, "predict"):
        table = model_table(policy, layout, _view(env), deterministic)
    elif callable(policy):
        table = _function_table(policy, layout, _view(env))
    else:
        raise ValueError(
            f"a policy must be a Policy, a function of the observation, or a model with "
            f"predict(), got {policy!r}"
        )
    return model, Policy(layout, table).table


def model_table(
    agent: Any, layout: Layout, view: Callable[[Ints], Any] | None, deterministic: bool
) -> Floats:
    """Ask a Stable-Baselines3 model, or anything with its `predict`, about every observation."""
    observations, allowed = layout.observations(), layout.allowed.ravel()
    space = getattr(agent, "observation_space", None)
    if view is None and isinstance(space, gym.spaces.MultiDiscrete) and space != layout.space():
        raise ValueError(f"the model was trained on {space}, but the environment has ({layout})")
    takes_masks = "action_masks" in inspect.signature(agent.predict).parameters
    normaliser = getattr(agent, "get_vec_normalize_env", lambda: None)()
    table = np.zeros(layout.size)
    for first in range(0, layout.size, BATCH):
        part = slice(first, first + BATCH)
        batch: Any = observations[part]
        if view is not None:
            batch = _stack([view(observation) for observation in batch])
        if normaliser is not None:
            batch = normaliser.normalize_obs(batch)
        masks = np.column_stack([np.ones_like(allowed[part]), allowed[part]])
        extra = {"action_masks": masks} if takes_masks else {}
        actions, memory = agent.predict(batch, deterministic=True, **extra)
        if memory is not None:
            raise ValueError("a recurrent model has no table, so it cannot be scored exactly")
        table[part] = np.ravel(actions) if deterministic else _update_chances(agent, batch, extra)
    return table


def _update_chances(agent: Any, batch: Any, extra: dict[str, Any]) -> Any:
    network = getattr(agent, "policy", agent)
    if not hasattr(network, "get_distribution"):
        raise ValueError(
            f"deterministic=False needs a model with an action distribution, such as PPO or A2C, "
            f"got {type(agent).__name__}"
        )
    distribution = network.get_distribution(network.obs_to_tensor(batch)[0], **extra)
    return distribution.distribution.probs[:, 1].detach().cpu().numpy()


def _function_table(
    function: Callable[[Any], Any], layout: Layout, view: Callable[[Ints], Any] | None
) -> Floats:
    def ask(observation: Ints) -> float:
        answer = function(view(observation.copy()) if view else observation.copy())
        value = np.asarray(answer)
        if value.size != 1 or value.dtype.kind not in "biuf" or not 0 <= value.item() <= 1:
            raise ValueError(
                f"a policy function must return 0, 1 or the probability of updating, "
                f"got {answer!r} at {observation.tolist()}"
            )
        return float(value.item())

    observations, table = layout.observations(), np.zeros(layout.size)
    asked = np.flatnonzero(layout.allowed)
    table[asked] = [ask(observations[index]) for index in asked]
    for index in np.random.default_rng(0).choice(asked, REPEAT_CHECKS if asked.size else 0):
        if abs(ask(observations[index]) - table[index]) > 1e-6:
            raise ValueError(
                f"the policy function gave two answers at {observations[index].tolist()}; to be "
                "scored it must have no memory, and return the probability of updating "
                "instead of drawing an action"
            )
    return table


def _view(env: Any) -> Callable[[Ints], Any] | None:
    """What the observation wrappers around `env` make of an observation, if there are any."""
    steps = []
    while isinstance(env, gym.Wrapper):
        if isinstance(env, gym.ObservationWrapper):
            if getattr(env, "update_running_mean", False):
                raise ValueError(
                    f"{type(env).__name__} changes with each observation; set its "
                    "update_running_mean to False before scoring"
                )
            steps.append(env)
        env = env.env

    def view(plain: Ints) -> Any:
        observation: Any = plain
        for wrapper in reversed(steps):
            if isinstance(wrapper, MaskInObservation):
                observation = wrapper.pack(observation, np.array([True, env.layout.allows(plain)]))
            else:
                observation = wrapper.observation(observation)
        return observation

    return view if steps else None


def _stack(observations: list[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: np.stack([o[key] for o in observations]) for key in observations[0]}
    return np.stack(observations)
