"""A system: a finite decision process, and the budgets on its actions."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import checks, tables
from .actions import TWO_ACTIONS, action_names
from .arrays import Floats, Ints
from .states import States, grid

Outcomes = Mapping[Any, float] | Iterable[tuple[Any, float]]
Predicate = Callable[[Any], bool] | ArrayLike


@dataclass(frozen=True)
class Budget:
    """A limit on what the actions spend.

    Args:
        rate: The most to spend per slot in the long run, among the slots where the budget applies.
        applies: The states where it applies, as a function of the state or one boolean per
            state. By default, all of them. Budgets may overlap.
        name: Labels the budget's rate and its bucket. By default, its position.
        spends: One number per action, a function `(state, action)`, or an array per state and
            action. By default, 1 for every action but idling. Buckets need whole numbers from 0,
            and 0 for idling; with `b_max=None` the spends and the rate may be any numbers.
    """

    rate: float
    applies: Predicate | None = None
    name: str | None = None
    spends: Callable[[Any, int], float] | ArrayLike | None = None


class System:
    """A rate-limited system, checked and held as small tables.

    Each slot the sender idles (action 0) or sends an update. Functions receive the state as a named
    tuple and the action as its number. Arrays list the states in the order of `itertools.product`
    over the fields.

    Args:
        fields: Each state field's name and range, such as `{"age": range(1, 21)}`.
        transition: A function `(state, action)` that returns or yields `(successor,
            probability)` pairs, or one matrix per action, dense or sparse. Repeated
            successors are summed, and a row may miss 1 by 1e-6.
        cost: A function `(state, action)`, or an array per state or per state and action.
        start: A state, or a mapping from states to probabilities.
        budgets: Any number of `Budget`s.
        actions: Their names, or their number, from 2 to 64. The first idles.
        allowed: A function `(state, action)`, or a boolean per state and action. Idling must be
            allowed everywhere. The other functions are asked about allowed actions alone.
        can_update: The states where any action but idling is possible. By default, all of them.
        age: The field that mostly grows or resets. Thresholds are shown along it, and the
            fast planner sweeps it. By default, the field called "age" if there is one.

    Attributes:
        size: The number of states.
        states: The fields' values, one row per state.
        budgets: The budgets' names.
        rates: Their rates.
        applies: By budget and state, whether it applies.
        spends: By budget, state and action, what is charged to it.
        rows: The transitions in compressed sparse row form. Row `len(actions) * state + action` is
            the distribution of the next state.

    Raises:
        ValueError: If a part is not valid, or there are over 1,000,000 states. The message names
            the state and the action.
    """

    def __init__(
        self,
        *,
        fields: Mapping[str, range],
        transition: Callable[[Any, int], Outcomes] | Sequence[Any] | ArrayLike,
        cost: Callable[[Any, int], float] | ArrayLike,
        start: Any,
        budgets: Sequence[Budget],
        actions: Sequence[str] | int = TWO_ACTIONS,
        allowed: Callable[[Any, int], bool] | ArrayLike | None = None,
        can_update: Predicate | None = None,
        age: str | None = None,
    ) -> None:
        states = States(fields)
        self.fields = states.fields
        self.size = len(states.all)
        self.states = grid(fields)
        self.age = "age" if age is None and "age" in fields else age
        if self.age is not None:
            checks.choice("age field", self.age, self.fields)

        self.actions = action_names(actions)
        possible = tables.state_mask(states, "can_update", can_update)
        self.allowed = tables.allowed_table(states, allowed, possible, len(self.actions))
        self.can_update = self.allowed[:, 1:].any(axis=1)
        self.rows = tables.transition_rows(states, transition, self.allowed)
        self.cost = tables.cost_table(states, cost, self.allowed)
        self.start = tables.start_distribution(states, start)

        self.budgets = _budget_names(budgets)
        self.rates = np.zeros(len(budgets))
        self.applies = np.zeros((len(budgets), self.size), np.bool_)
        self.spends = np.zeros((len(budgets), *self.cost.shape))
        for k, (name, budget) in enumerate(zip(self.budgets, budgets, strict=True)):
            read = checks.positive if budget.spends is None else checks.finite
            self.rates[k] = read(f"rate of budget {name}", budget.rate)
            self.applies[k] = tables.state_mask(states, f"applies of budget {name}", budget.applies)
            self.spends[k] = tables.spend_table(
                states, f"spends of budget {name}", budget.spends, self.allowed, self.applies[k]
            )

    @property
    def ages(self) -> Ints:
        """Each state's age. With no age field, its index stands in."""
        if self.age is None:
            return np.arange(self.size)
        return self.states[:, list(self.fields).index(self.age)]

    @cached_property
    def digest(self) -> str:
        """Tells systems apart by their tables, read in single precision."""
        parts = [*self.rows, self.cost, self.start, self.rates, self.applies, self.can_update]
        if not np.array_equal(self.spends, self.applies[..., None] * [0, 1]):  # or more actions
            parts += [self.allowed, self.spends]
        data = b"".join(part.astype("<f4").tobytes() for part in parts)
        return hashlib.sha256(data).hexdigest()[:16]

    @property
    def excess(self) -> Floats:
        """By budget, state and action: a budget holds if the long-run mean of this is at most 0."""
        return self.spends - self.applies[:, :, None] * self.rates[:, None, None]


def _budget_names(budgets: Sequence[Budget]) -> tuple[str, ...]:
    if not isinstance(budgets, Sequence) or not all(isinstance(b, Budget) for b in budgets):
        raise ValueError(f"budgets must be a list of Budget, got {budgets!r}")
    names = tuple(str(k if b.name is None else b.name) for k, b in enumerate(budgets))
    if len(set(names)) < len(names):
        raise ValueError(f"budget names must differ, got {names}")
    return names
