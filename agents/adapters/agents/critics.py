"""Read the values that a Stable-Baselines3 model has learned, and find out their units."""

import sys
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Floats, Ints

from ..environments.steering import StateDriver, chunks
from ..inspecting import layers, nests
from ..inspecting.agents import training_env_of
from ..isolation.sandbox import sandboxed
from ..types import Agent, EnvLike, Layer
from .actors import CallingConvention
from .mismatches import had_vec_normalize
from .predictors import ModelActor

REWARD_TRIALS = 200  # steps


class LearnedValues(NamedTuple):
    """A model's estimates of its discounted reward to come.

    Attributes:
        values: In each of the states that were asked about. A Q network gives its greatest.
        are_optimal: Whether they estimate the best policy's values, and not the model's own.
        is_rescaled: Whether a wrapper changes the rewards. None if one may have, in training.
    """

    values: Floats
    are_optimal: bool
    is_rescaled: bool | None


def discount_of(agent: Agent) -> float | None:
    """The γ that a Stable-Baselines3 model trains with."""
    gamma = getattr(agent, "gamma", None) if hasattr(agent, "get_env") else None
    if gamma is None or not 0 < gamma <= 1:
        return None
    return float(gamma)


def learned_values(env: EnvLike, agent: Agent, states: Ints) -> LearnedValues | None:
    """The output of a model's critic or Q network. None if it has neither."""
    network = getattr(agent, "policy", None)
    is_q_network = hasattr(network, "q_net")
    if discount_of(agent) is None or not (is_q_network or hasattr(network, "predict_values")):
        return None

    with sandboxed(env, agent) as stack:
        driver = StateDriver(stack, agent)
        actor = ModelActor(agent, stack, CallingConvention(masked=False), batched=True)
        driver.restart(0)
        values = [_values_in(driver, actor, chunk, is_q_network) for chunk in chunks(states)]
    return LearnedValues(np.concatenate(values), is_q_network, _is_rescaled(env, agent))


def _values_in(driver: StateDriver, actor: ModelActor, states: Ints, is_q_network: bool) -> Floats:
    network = actor.agent.policy
    network.set_training_mode(False)
    observations = nests.stacked(driver.inputs_in(states).observations)
    tensors, _ = network.obs_to_tensor(actor.shown(observations))
    with sys.modules["torch"].no_grad():
        output = network.q_net(tensors) if is_q_network else network.predict_values(tensors)
    return np.asarray(nests.as_array(output).max(axis=1), np.float64)


def _is_rescaled(env: EnvLike, agent: Agent) -> bool | None:
    """The model's training environment decides, or the given one if it has none."""
    training_env = training_env_of(agent)
    stack: Layer = env if training_env is None else training_env
    normalisers = [layer for layer in layers.first_copy(stack) if "norm_reward" in vars(layer)]
    if any(normaliser.norm_reward for normaliser in normalisers):
        return True
    if layers.has_workers(stack):  # they may have been closed
        stack = env
    if _changes_rewards(stack):
        return True
    # It is usual to turn `norm_reward` off, along with `training`, before scoring.
    is_switched_off = any(not normaliser.training for normaliser in normalisers)
    if is_switched_off or (training_env is None and had_vec_normalize(agent)):
        return None
    return False


def _changes_rewards(env: EnvLike) -> bool:
    """Whether any reward of a short run is not minus the cost."""
    rng = np.random.default_rng(0)
    with sandboxed(env, frozen=True) as stack:
        driver = StateDriver(stack)
        system = driver.model.system
        driver.restart(0)
        for _ in range(max(REWARD_TRIALS // driver.n_copies, 10)):
            states = driver.states()
            actions = nests.row(driver.actions, rng.integers(driver.n_actions, size=states.size))
            driver.step_into(actions, rng.integers(driver.layout.size, size=states.size))
            has_moved = driver.moves >= 0
            costs = system.cost[states % system.size, driver.moves.clip(0)]
            rewards = nests.numbers(driver.rewards)
            if not np.allclose(rewards[has_moved], -costs[has_moved], rtol=1e-5):
                return True
    return False
