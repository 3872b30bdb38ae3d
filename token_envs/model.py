"""The token transform: a system, plus one bucket for each of its budgets."""

import inspect
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from . import checks
from .buckets import MAX_SIZE, REFILLS, Bucket
from .layout import OBSERVATIONS, Layout
from .system import System

Description = System | Callable[..., System] | str
Sizes = int | Sequence[int] | None
OPTIONS = ("b_max", "refill", "observation", "strict", "render_mode")


@dataclass(frozen=True, eq=False)
class Model:
    """A system and its buckets, kept apart: their product is never built here.

    An action needs its tokens in every bucket that applies, and spends them from each. A bucket
    that does not apply is left alone. With no buckets this is the constrained problem itself.

    Attributes:
        system: The `System`.
        buckets: One `Bucket` per budget, or none.
        env_id: The id that it was made from, if any.
        parameters: The system's parameters, with `b_max` and `refill`.
        observation: How environments show a state: "discrete" or "scaled".
        discount: The objective's, where a solver was asked for one. 1 is the long-run average.
    """

    system: System
    buckets: tuple[Bucket, ...] = ()
    env_id: str | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    observation: str = "discrete"
    discount: float = 1.0

    @property
    def constrained(self) -> bool:
        """Whether the budgets are left to the policy, with no bucket to enforce them."""
        return bool(self.system.budgets) and not self.buckets

    @cached_property
    def layout(self) -> Layout:
        """What an observation means."""
        system, fields = self.system, {}
        for bucket in self.buckets:
            name = bucket.field
            if len(system.budgets) > 1:
                name += f"_{system.budgets[bucket.budget]}"
            while name in fields or name in system.fields:
                name += "_"
            fields[name] = range(bucket.capacity + 1)
        budgets = [bucket.budget for bucket in self.buckets]
        return Layout(
            fields=fields | system.fields,
            units=tuple(bucket.unit for bucket in self.buckets),
            applies=system.applies[budgets],
            spends=system.spends[budgets].astype(np.int64) * system.allowed,
            possible=system.allowed,
            age=system.age,
            actions=system.actions,
        )

    def resized(self, b_max: Sizes) -> "Model":
        """The same system with buckets of another size.

        Args:
            b_max: One size, one per budget, or None for no buckets.

        Returns:
            A new model, which the solvers take in place of an environment.

        Raises:
            ValueError: If a size is not an integer from 1 to 10⁹, or a bucket cannot hold the
                budget's spends.
        """
        refill = self.parameters.get("refill", "random")
        sizes = _sizes(b_max, len(self.system.budgets))
        buckets = tuple(bucket_for(self.system, k, size, refill) for k, size in enumerate(sizes))
        return replace(self, buckets=buckets, parameters=self.parameters | {"b_max": b_max})


def bucket_for(system: System, budget: int, size: int, refill: str) -> Bucket:
    """Refuse a budget that a bucket of this size cannot enforce."""
    name, rate, spends = system.budgets[budget], system.rates[budget], system.spends[budget]
    free = "or use b_max=None"
    faults = {
        f"buckets need idling to be free, so make it 0 {free}": spends[:, :1] != 0,
        f"buckets need whole numbers from 0, so rescale it {free}": (spends % 1 != 0)
        | (spends < 0),
        f"its bucket holds only {size}, so b_max must be at least {spends.max():.0f}": spends
        > size,
    }
    for advice, wrong in faults.items():
        if wrong.any():
            state, action = np.argwhere(wrong)[0]
            at = ", ".join(
                f"{n}={v}" for n, v in zip(system.fields, system.states[state], strict=True)
            )
            raise ValueError(
                f"action {action} ({system.actions[action]}) spends {spends[state, action]:.12g} "
                f"of budget {name} at {at}; {advice}"
            )
    if not 0 < rate <= MAX_SIZE:
        raise ValueError(
            f"budget {name} has the rate {rate:g}; buckets need one above 0 and up to "
            f"{MAX_SIZE:,}, so change it {free}"
        )
    return Bucket.of(budget, size, rate, refill)


def build(
    system: Description,
    env_id: str | None = None,
    b_max: Sizes = 5,
    refill: str = "random",
    **parameters: Any,
) -> Model:
    """Apply the token transform to a system, or to what a function of `parameters` returns."""
    checks.choice("refill", refill, REFILLS)
    describe = pkgutil.resolve_name(system) if isinstance(system, str) else system
    accepted = inspect.signature(describe).parameters if callable(describe) else {}
    # A system that has a parameter of this name keeps it.
    shown = "discrete" if "observation" in accepted else parameters.pop("observation", "discrete")
    checks.choice("observation", shown, OBSERVATIONS)
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for name in parameters:
            checks.choice("parameter", name, [*accepted, *OPTIONS])
    defaults = {name: p.default for name, p in accepted.items() if p.default is not p.empty}
    for name, p in accepted.items():
        if name not in defaults | parameters and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            raise ValueError(f"parameter {name!r} has no default, so it must be given")
    described = describe(**parameters) if callable(describe) else describe
    if not isinstance(described, System):
        raise ValueError(f"a description must be a System or return one, got {described!r}")
    options = {"refill": refill} | ({} if shown == "discrete" else {"observation": shown})
    return Model(described, (), env_id, defaults | parameters | options, shown).resized(b_max)


def _sizes(b_max: Sizes, budgets: int) -> list[int]:
    if b_max is None:
        return []
    sizes = list(np.array(b_max, object).flat) if np.iterable(b_max) else [b_max] * budgets
    if len(sizes) != budgets:
        raise ValueError(
            f"b_max must be None, one integer, or one for each of the {budgets} budgets, "
            f"got {b_max!r}"
        )
    return [checks.integer("b_max", size, 1, MAX_SIZE) for size in sizes]
