"""Look inside agents: what a function refers to, and what a model or a module says of itself."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FunctionType

from ..types import Agent, Layer

LIBRARIES = frozenset(
    {
        "gymnasium",
        "numpy",
        "sb3_contrib",
        "stable_baselines3",
        "torch",
        "token_agents",
        "token_envs",
    }
)


def is_library(module: str | None) -> bool:
    """Whether a module is Python's, this project's, or that of a library which it builds on."""
    package = (module or "").partition(".")[0]
    return package in LIBRARIES or package in sys.stdlib_module_names


def nested_code(code: CodeType) -> list[CodeType]:
    """A code object and all those inside it, the outer ones first."""
    found = [code]
    for outer in found:  # the list grows as it is read
        found += [constant for constant in outer.co_consts if isinstance(constant, CodeType)]
    return found


def values_used_by(function: FunctionType) -> dict[str, object]:
    """By name, what a function reaches through its defaults, its closure and its globals.

    The globals of a library's function are left out.
    """
    used = {f"default {i}": value for i, value in enumerate(function.__defaults__ or ())}
    used |= function.__kwdefaults__ or {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            used[name] = cell.cell_contents
    if not is_library(function.__module__):
        for code in nested_code(function.__code__):
            for name in code.co_names:
                if name in function.__globals__:
                    used[name] = function.__globals__[name]
    return used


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
