"""The environments as pure JAX functions, with gymnax's interface. Needs the `jax` extra."""

from importlib.util import find_spec

if find_spec("jax") is None:
    raise ModuleNotFoundError(
        "jax is not installed; add the 'jax' extra by running "
        'pip install ".[jax]" in a clone of token-envs'
    )

from .env import JaxEnv as JaxEnv
from .env import State as State
from .env import make
from .params import Params as Params

__all__ = ["make"]
