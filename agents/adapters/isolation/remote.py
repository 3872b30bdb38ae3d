"""Copy a batch whose environments live in worker processes into this process."""

import gc
import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from ..inspecting import foreign
from ..inspecting.agents import is_library
from ..types import Layer
from .snapshots import Sink, is_output

COURIER = "token_envs_courier"


@contextmanager
def brought_home(remote: Layer) -> Iterator[None]:
    """In this block the very object `remote` is a local batch, and its workers stand still.

    So whoever holds it, such as an agent that asks it for masks, sees the copies being scored.
    """
    _check_steps_as_usual(remote)
    local = local_copy(remote)
    own_class = type(remote)
    own_attributes = vars(remote)
    try:
        remote.__dict__ = foreign.attributes_without_pipes(remote) | vars(local)
        remote.__class__ = type(local)
        yield
    finally:
        remote.__class__ = own_class
        remote.__dict__ = own_attributes


def _check_steps_as_usual(remote: Layer) -> None:
    """A local copy would lose what a subclass, or a replaced method, adds."""
    for name in ("reset", "reset_wait", "step", "step_async", "step_wait"):
        method = getattr(remote, name, None)
        if method is not None and not is_library(getattr(method, "__module__", None)):
            raise ValueError(
                f"{type(remote).__name__} has a {name} of its own, which a copy in this process "
                "would lack; make that a wrapper, or pass a batch without workers"
            )


def local_copy(remote: Layer) -> Layer:
    """The same kind of batch in this process, around copies of what the workers hold."""
    call_each = remote.call if isinstance(remote, AsyncVectorEnv) else remote.env_method
    if not any(all(call_each("has_wrapper_attr", name)) for name in ("visit", "P")):
        raise ValueError(f"the workers of {remote!r} hold no environment with a known model")

    remote.set_attr(COURIER, _Courier())
    answers = call_each(COURIER)
    for answer in answers:
        if isinstance(answer, str):
            raise ValueError(
                f"cannot copy the environments out of {type(remote).__name__}: {answer}; pass one "
                "environment with the same wrappers"
            )

    makers = [partial(pickle.loads, answer) for answer in answers]
    if isinstance(remote, AsyncVectorEnv):
        return SyncVectorEnv(makers, autoreset_mode=remote.autoreset_mode)
    from stable_baselines3.common.vec_env import DummyVecEnv

    return DummyVecEnv(list(makers))


class _Courier:
    """Sent to a worker as an attribute of its outermost layer. It takes itself away when called."""

    def __call__(self) -> bytes | str:
        """The pickled stack, or why it cannot be sent. To raise would end the worker."""
        import cloudpickle

        class PicklerWithoutFiles(cloudpickle.Pickler):  # type: ignore[misc]
            def reducer_override(self, value: object) -> object:
                if is_output(value):
                    return Sink, ()
                return super().reducer_override(value)

        data = io.BytesIO()
        try:
            envs = (value for value in gc.get_objects() if issubclass(type(value), gym.Env))
            stack = next(env for env in envs if vars(env).get(COURIER) is self)
            delattr(stack, COURIER)
            PicklerWithoutFiles(data).dump(stack)
        except Exception as error:
            return repr(error)
        return data.getvalue()
