"""What Stable-Baselines3 models and torch modules say of themselves."""

import sys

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


def is_network(agent: Agent) -> bool:
    """Whether it is a model or a torch module, which looks at nothing but its inputs."""
    return hasattr(agent, "get_env") or hasattr(agent, "state_dict")
