"""What Stable-Baselines3 models and torch modules say of themselves."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from .types import Agent, Layer


def training_env_of(agent: Agent) -> Layer | None:
    """The environment that a Stable-Baselines3 model trains on, if it has one."""
    if not hasattr(agent, "get_env"):
        return None
    return agent.get_env()


def normaliser_of(agent: Agent) -> Layer | None:
    """The `VecNormalize` that a Stable-Baselines3 model knows of, if it scales observations."""
    if not hasattr(agent, "get_vec_normalize_env"):
        return None
    normaliser = agent.get_vec_normalize_env()
    return normaliser if getattr(normaliser, "norm_obs", False) else None


def torch_module_of(agent: Agent) -> Agent | None:
    """The torch module that `agent` is, or is a method of."""
    torch = sys.modules.get("torch")  # if it is not loaded, there is no module
    owner = getattr(agent, "__self__", agent)
    if torch is not None and isinstance(owner, torch.nn.Module):
        return owner
    return None


@contextmanager
def keeping_modes(agent: Agent) -> Iterator[None]:
    """Afterwards, each part of the agent's network is in training or evaluation mode as it was."""
    networks = map(torch_module_of, (agent, getattr(agent, "policy", None)))
    parts = [part for network in networks if network is not None for part in network.modules()]
    modes = [part.training for part in parts]
    try:
        yield
    finally:
        for part, mode in zip(parts, modes, strict=True):
            part.training = mode


def is_network(agent: Agent) -> bool:
    """Whether it is a model or a torch module."""
    return hasattr(agent, "get_env") or hasattr(agent, "state_dict")
