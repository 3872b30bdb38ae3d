"""Make one thread's torch functions draw from a given generator, and not from the global one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# The functions that take a `generator`. Any other that draws, such as dropout, uses the global one.
DRAWING = frozenset(
    {
        "bernoulli",
        "bernoulli_",
        "exponential_",
        "kaiming_uniform_",
        "multinomial",
        "normal",
        "normal_",
        "poisson",
        "rand",
        "randint",
        "randn",
        "random_",
        "randperm",
        "uniform_",
    }
)


class DrawsFrom(TorchFunctionMode):
    """A context manager. Its draws are those that `torch.manual_seed` with the same seed gives."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        draws = getattr(func, "__name__", "") in DRAWING and kwargs.get("generator") is None
        if draws and _is_on_cpu(args, kwargs):
            kwargs = {**kwargs, "generator": self.generator}
        return func(*args, **kwargs)


def _is_on_cpu(args: Sequence[object], kwargs: Mapping[str, Any]) -> bool:
    tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, torch.Tensor)]
    device = torch.device(kwargs.get("device") or "cpu")
    return device.type == "cpu" and all(tensor.is_cpu for tensor in tensors)
