"""The token transform of Delfani and Pappas (2024): one bucket for each of a system's budgets.

The buckets' levels join the state, and an action is allowed only if they hold its tokens. No policy
can then overspend, so the constrained MDP becomes an ordinary one.
"""

import inspect
import pkgutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from . import checks
from .arrays import Bools, Ints, Parameters
from .buckets import MAX_SIZE, REFILLS, Bucket, next_level, refills_of
from .hiding import hiding, with_last_action
from .layout import OBSERVATIONS, Layout, indices_among, strides_of
from .problem import Problem
from .states import describe_state
from .system import System
from .views import View

Description = System | Callable[..., System] | str
Sizes = int | Sequence[int] | None
OPTIONS = ("b_max", "refill", "observation", "hidden", "strict", "render_mode")
NUMBER = "number"  # the `observation` of a model whose environment shows its one field bare
WITHOUT_BUCKETS = "or use b_max=None"


@dataclass(frozen=True, eq=False)
class Model(Problem):
    """A system and its buckets, kept apart: their product is never built here.

    An action needs its tokens in every bucket that applies, and spends them from each. A bucket
    that does not apply is left alone. With no buckets this is the constrained problem itself.

    Attributes:
        system: The `System`.
        buckets: One `Bucket` per budget, or none.
        env_id: The id that it was made from, if any.
        parameters: The system's parameters, with `b_max` and `refill`.
        observation: How environments show a state: "discrete" or "scaled"; or as a "number".
        discount: The objective's, where a solver was asked for one. 1 is the long-run average.
    """

    system: System
    buckets: tuple[Bucket, ...] = ()
    env_id: str | None = None
    parameters: Parameters = field(default_factory=dict)
    observation: str = "discrete"
    discount: float = 1.0

    @property
    def constrained(self) -> bool:
        """Whether the budgets are left to the policy, with no bucket to enforce them."""
        return bool(self.system.budgets) and not (self.buckets or self.system._keeps_budgets)

    @cached_property
    def layout(self) -> Layout:
        """What an observation means."""
        return self.view.observations

    @cached_property
    def view(self) -> View:
        """What is observed in each state: all but the system's hidden fields."""
        return View.without(self.state_layout, self.system.hidden)

    @cached_property
    def _examples(self) -> Ints | slice:
        """One system state for each value of the visible fields, which decide the budgets."""
        if not self.system.hidden:
            return slice(None)
        return np.unique(self.view.indices[: self.system.size], return_index=True)[1]

    @cached_property
    def _shown_values(self) -> Ints:
        """By system state, the values of the fields that are not hidden."""
        is_shown = [name not in self.system.hidden for name in self.system.fields]
        return self.system.states if all(is_shown) else self.system.states[:, is_shown].copy()

    @cached_property
    def state_layout(self) -> Layout:
        """What a state holds: the buckets' levels, and then the system's fields."""
        system = self.system
        fields: dict[str, range] = {}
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
            idle=system.idle,
            fallbacks=system.fallbacks,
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

        Examples:
            >>> import gymnasium as gym
            >>> model = gym.make("token_envs:TokenAoII-v0").unwrapped.model
            >>> print(model.resized(10).layout)
            tokens 0..10, age 0..30
        """
        refill = self.parameters.get("refill", "random")
        sizes = _bucket_sizes(b_max, len(self.system.budgets))
        buckets = tuple(bucket_for(self.system, k, size, refill) for k, size in enumerate(sizes))
        return replace(self, buckets=buckets, parameters=self.parameters | {"b_max": b_max})

    @property
    def _digest(self) -> str:
        return self.system.digest

    @property
    def _identity(self) -> Hashable:
        return self._digest, self.buckets


def build(
    system: Description,
    env_id: str | None = None,
    b_max: Sizes = 5,
    refill: str = "random",
    **parameters: Any,
) -> Model:
    """Apply the token transform to a system, or to what a function of `parameters` returns."""
    checks.choice("refill", refill, REFILLS)
    description = pkgutil.resolve_name(system) if isinstance(system, str) else system
    accepted: Mapping[str, inspect.Parameter] = {}
    if callable(description):
        accepted = inspect.signature(description).parameters

    observation = "discrete"
    if "observation" not in accepted:  # a system that has a parameter of this name keeps it
        observation = parameters.pop("observation", observation)
    checks.choice("observation", observation, OBSERVATIONS)
    hidden = None if "hidden" in accepted else parameters.pop("hidden", None)

    recorded = _with_defaults(parameters, accepted)
    recorded["refill"] = refill
    if observation != "discrete":
        recorded["observation"] = observation

    described = description(**parameters) if callable(description) else description
    if not isinstance(described, System):
        raise ValueError(f"a description must be a System or return one, got {described!r}")
    if hidden is not None:
        described = hiding(described, hidden)
        recorded["hidden"] = list(described.hidden)
    if described.hidden:
        described = with_last_action(described)
    without_buckets = Model(described, env_id=env_id, parameters=recorded, observation=observation)
    return without_buckets.resized(b_max)


def in_full_view(model: Model) -> Model:
    """The model with the same states, and nothing hidden."""
    return replace(model, system=hiding(model.system, ())) if model.system.hidden else model


def check_in_full_view(model: Model, what: str, why: str) -> None:
    """Refuse what has no meaning where a field is hidden."""
    if model.system.hidden:
        raise ValueError(
            f"{what} needs every field to be seen, and this system hides "
            f"{' and '.join(model.system.hidden)}: {why}. hidden=[] gives the full view"
        )


def starts_of(model: Model) -> Ints:
    """The indices of the states in which a run can begin. Its buckets are empty."""
    return np.flatnonzero(model.system.start)


def pair_strides(model: Model) -> Ints:
    """How far the index of a state and an action moves with each entry of a position."""
    of_levels = strides_of(model.state_layout)[: len(model.buckets)]
    return np.asarray(len(model.system.actions) * np.append(of_levels, 1))


def successors_of(model: Model, state: int, action: int) -> set[int]:
    """The states that can follow one state, by their indices. A masked action is replaced."""
    system = model.system
    layout = model.state_layout
    shape = (*layout.shape[: len(model.buckets)], system.size)
    *levels, system_state = map(int, np.unravel_index(state, shape))
    prices = layout.prices[:, system_state].tolist()
    is_affordable = all(level >= price[action] for level, price in zip(levels, prices, strict=True))
    if not (is_affordable and system.allowed[system_state, action]):
        action = system.fallbacks.item(system_state)

    options = []  # for each axis of `shape`
    for k, bucket in enumerate(model.buckets):
        amounts = [refill.amount for refill in refills_of(bucket, layout.applies[k, system_state])]
        options.append(
            [next_level(levels[k], prices[k][action], a, bucket.capacity) for a in amounts]
        )
    row = len(system.actions) * system_state + action
    options.append(system.rows.successors[slice(*system.rows.bounds[row : row + 2])].tolist())
    return indices_among(options, shape)


def bucket_for(system: System, budget: int, size: int, refill: str) -> Bucket:
    """The bucket that enforces a budget. It refuses one that no bucket of this size can."""
    spends = system.spends[budget]

    def refuse_where(is_wrong: Bools, advice: str) -> None:
        if is_wrong.any():
            state, action = np.argwhere(is_wrong)[0]
            where = describe_state(system.fields, system.states[state])
            raise ValueError(
                f"action {action} ({system.actions[action]}) spends {spends[state, action]:.12g} "
                f"of budget {system.budgets[budget]} at {where}; {advice}"
            )

    is_fallback = np.arange(len(system.actions)) == system.fallbacks[:, None]
    free_action = "one action in each state" if system.idle is None else "idling"
    refuse_where(
        is_fallback & (spends != 0),
        f"buckets need {free_action} to be free, so make it 0 {WITHOUT_BUCKETS}",
    )
    refuse_where(
        (spends % 1 != 0) | (spends < 0),
        f"buckets need whole numbers from 0, so rescale it {WITHOUT_BUCKETS}",
    )
    refuse_where(
        spends > size, f"its bucket holds only {size}, so b_max must be at least {spends.max():.0f}"
    )

    rate = system.rates[budget]
    if not 0 < rate <= MAX_SIZE:
        raise ValueError(
            f"budget {system.budgets[budget]} has the rate {rate:g}; buckets need one above 0 and "
            f"up to {MAX_SIZE:,}, so change it {WITHOUT_BUCKETS}"
        )
    return Bucket.of(budget, size, rate, refill)


def _with_defaults(given: Parameters, accepted: Mapping[str, inspect.Parameter]) -> Parameters:
    """The arguments of a system's function, after checking that none is unknown or missing."""
    takes_any_name = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
    if not takes_any_name:
        for name in given:
            checks.choice("parameter", name, [*accepted, *OPTIONS])

    defaults = {}
    for name, parameter in accepted.items():
        is_variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if parameter.default is not parameter.empty:
            defaults[name] = parameter.default
        elif name not in given and not is_variadic:
            raise ValueError(f"parameter {name!r} has no default, so it must be given")
    return defaults | given


def _bucket_sizes(b_max: Sizes, n_budgets: int) -> list[int]:
    """One size for each budget, or none at all."""
    if b_max is None:
        return []
    sizes = [b_max] * n_budgets
    if np.iterable(b_max):
        sizes = list(np.array(b_max, object).flat)
    if len(sizes) != n_budgets:
        raise ValueError(
            f"b_max must be None, one integer, or one for each of the {n_budgets} budgets, "
            f"got {b_max!r}"
        )
    return [checks.integer("b_max", size, 1, MAX_SIZE) for size in sizes]
