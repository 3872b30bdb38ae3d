"""A system: a finite constrained MDP, described by its states, transitions, cost and budgets."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from . import checks, tables
from .actions import IDLE, TWO_ACTIONS, action_names
from .arrays import Array, Bools, Floats, Ints
from .caps import Cap, find_caps
from .rows import Rows
from .states import State, States, grid, named_fields
from .tables import Allowed, Idle, Numbers, Predicate, Transitions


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

    Examples:
        One update in ten slots, and at most one for every two slots with a request:

        >>> from token_envs import Budget
        >>> overall = Budget(0.1)
        >>> on_request = Budget(0.5, applies=lambda state: state.request == 1, name="request")
        >>> on_request.rate
        0.5
    """

    rate: float
    applies: Predicate | None = None
    name: str | None = None
    spends: Numbers | None = None


class Episodes(NamedTuple):
    """How a system's episodes end. Its own rows lead from there straight to the start.

    Attributes:
        rows: The system's rows, with each terminating move led to one further state instead.
        time_limit: The most steps of an episode, if the environment has such a limit.
    """

    rows: Rows
    time_limit: int | None


class System:
    """A rate-limited system, checked and held as small tables.

    Each slot the sender idles (action 0) or sends an update. Functions receive the state as a named
    tuple and the action as its number. Arrays list the states in the order of `itertools.product`
    over the fields.

    Args:
        fields: Each state field's name and range, such as `{"age": range(1, 21)}`. Values may be
            negative.
        transition: A function `(state, action)` that returns or yields `(successor,
            probability)` pairs, or one matrix per action, dense or sparse. Repeated
            successors are summed, and a row may miss 1 by 1e-6.
        cost: A function `(state, action)`, or an array per state or per state and action.
        start: A state, or a mapping from states to probabilities.
        budgets: Any number of `Budget`s.
        actions: Their names, or their number, from 2 to 64.
        idle: The action that does nothing, and replaces a masked one. It may depend on the state,
            as a function or an array. None says that no action does; a masked action is then
            replaced by the first that is allowed and spends nothing.
        allowed: A function `(state, action)`, or a boolean per state and action. Idling must be
            allowed everywhere. The other functions are asked about allowed actions alone.
        can_update: The states where any action but idling is possible. By default, all of them.
        age: The field that mostly grows or resets. Thresholds are shown along it, and the
            fast planner sweeps it. By default, the field called "age" if there is one.
        capped: The fields that stand for a quantity with no bound, so that their ranges hold the
            cost down. By default they are found from the tables. `()` says that there are none.
        hidden: The fields that an agent is not shown. It is then shown its last action too. No
            mask or budget may depend on them.

    Attributes:
        size: The number of states.
        states: The fields' values, one row per state.
        idle: The idle action, if there is one and it is the same in every state; or else None.
        fallbacks: By state, the action that replaces a masked one.
        budgets: The budgets' names.
        rates: Their rates.
        applies: By budget and state, whether it applies.
        spends: By budget, state and action, what is charged to it.
        rows: The transitions in compressed sparse row form. Row `len(actions) * state + action` is
            the distribution of the next state.

    Raises:
        ValueError: If a part is not valid, or there are over 1,000,000 states. The message names
            the state and the action.

    Examples:
        The age of information on a perfect channel, with one update in four slots:

        >>> from token_envs import Budget, System
        >>> system = System(
        ...     fields={"age": range(1, 11)},
        ...     transition=lambda state, update: {1 if update else min(state.age + 1, 10): 1.0},
        ...     cost=lambda state, update: state.age,
        ...     start=1,
        ...     budgets=[Budget(0.25)],
        ... )
        >>> system.size, system.actions
        (10, ('idle', 'update'))
    """

    _episodes: Episodes | None = None
    _keeps_budgets = False  # whether its own masks do, with no bucket
    _records_action = False  # whether its last field is the last action
    hidden: tuple[str, ...] = ()
    _map: tuple[tuple[str, ...], ...] | None = None  # the cells of a grid world, by row

    def __init__(
        self,
        *,
        fields: Mapping[str, range],
        transition: Transitions,
        cost: Numbers,
        start: State,
        budgets: Sequence[Budget],
        actions: Sequence[str] | int = TWO_ACTIONS,
        allowed: Allowed | None = None,
        can_update: Predicate | None = None,
        age: str | None = None,
        capped: Sequence[str] | None = None,
        idle: Idle = IDLE,
        hidden: Sequence[str] | None = (),
    ) -> None:
        states = States(fields)
        self.fields = states.fields
        self.size = states.size
        self.states = grid(fields)
        if age is None and "age" in fields:
            age = "age"
        if age is not None:
            checks.choice("age field", age, self.fields)
        self.age = age
        self._declared_caps = None if capped is None else named_fields("capped", fields, capped)

        self.actions = action_names(actions)
        idles = tables.idle_actions(states, idle, len(self.actions))
        self.idle = int(idle) if isinstance(idle, int | np.integer) else None
        possible = tables.state_mask(states, "can_update", can_update)
        self.allowed = tables.allowed_table(states, allowed, possible, idles, len(self.actions))
        self.can_update = self.allowed[:, 1:].any(axis=1)
        self.fallbacks = self.allowed.argmax(axis=1) if idles is None else idles

        self._read_budgets(states, budgets, idles)
        if idles is None and budgets:
            self._fall_back_on_free_actions()
        effective = tables.effective_actions(self.allowed, self.fallbacks)
        self.rows = tables.transition_rows(states, transition, effective)
        self.cost = tables.cost_table(states, cost, effective)
        self.start = tables.start_distribution(states, start)
        self._hide(hidden)

    def _hide(self, hidden: Sequence[str] | None) -> None:
        """Refuse a field that the masks, the buckets or the charges would give away."""
        self.hidden = named_fields("hidden", self.fields, () if hidden is None else hidden)
        if not self.hidden:
            return
        if self._episodes is not None:
            raise ValueError(
                f"a system whose episodes terminate cannot hide a field, got hidden={hidden!r}"
            )
        given_away: dict[str, list[Array]] = {
            "the action mask": [self.allowed],
            "the idle action": [self.fallbacks],
        }
        for name, applies, spends in zip(self.budgets, self.applies, self.spends, strict=True):
            given_away[f"what is charged to budget {name}"] = [applies, spends]
        shape = [len(values) for values in self.fields.values()]
        for name in self.hidden:
            axis = list(self.fields).index(name)
            for what, parts in given_away.items():
                if any(np.diff(part.reshape(*shape, -1), axis=axis).any() for part in parts):
                    raise ValueError(
                        f"field {name!r} cannot be hidden: {what} depends on it, and would give it "
                        "away. Leave it visible, or let the action be taken and have no effect"
                    )

    def _read_budgets(self, states: States, budgets: Sequence[Budget], idles: Ints | None) -> None:
        self.budgets = _budget_names(budgets)
        self.rates = np.zeros(len(budgets))
        self.applies = np.zeros((len(budgets), self.size), np.bool_)
        self.spends = np.zeros((len(budgets), *self.allowed.shape))
        for k, (name, budget) in enumerate(zip(self.budgets, budgets, strict=True)):
            # Only a budget with spends of its own can mean anything by a rate of 0 or less.
            check_rate = checks.positive if budget.spends is None else checks.finite
            self.rates[k] = check_rate(f"rate of budget {name}", budget.rate)
            self.applies[k] = tables.state_mask(states, f"applies of budget {name}", budget.applies)
            if budget.spends is not None:
                effective = tables.effective_actions(self.allowed, self.fallbacks)
                self.spends[k] = tables.spend_table(
                    states, f"spends of budget {name}", budget.spends, effective, self.applies[k]
                )
            elif idles is None:
                raise ValueError(f"no action idles, so budget {name} must say what each one spends")
            else:
                is_update = np.arange(len(self.actions)) != idles[:, None]
                self.spends[k] = self.applies[k, :, None] & is_update

    def _fall_back_on_free_actions(self) -> None:
        """Where there is one, so that an empty bucket leaves something to do."""
        is_free = self.allowed & ~self.spends.any(axis=0)
        self.fallbacks = np.where(is_free.any(axis=1), is_free.argmax(axis=1), self.fallbacks)
        effective = tables.effective_actions(self.allowed, self.fallbacks)
        self.spends = np.take_along_axis(self.spends, effective[None], axis=-1)

    @property
    def ages(self) -> Ints:
        """Each state's age. With no age field, its index stands in."""
        if self.age is None:
            return np.arange(self.size)
        return self.states[:, list(self.fields).index(self.age)]

    @property
    def capped(self) -> tuple[str, ...]:
        """The names of the capped fields."""
        return tuple(dict.fromkeys(cap.field for cap in self._caps))

    @cached_property
    def _caps(self) -> tuple[Cap, ...]:
        return find_caps(self, self._declared_caps)

    @cached_property
    def _is_at_cap(self) -> Bools:
        """By state: whether it is at any cap, or at the greatest age."""
        is_at_cap = np.zeros(self.size, np.bool_)
        if self.age is not None:
            is_at_cap |= self.ages == self.fields[self.age][-1]
        for cap in self._caps:
            is_at_cap[cap.states] = True
        return is_at_cap

    @cached_property
    def digest(self) -> str:
        """A short hash of the tables, read in single precision."""
        parts = [*self.rows, self.cost, self.start, self.rates, self.applies, self.can_update]
        # Stored benchmarks hold digests, and those of two-action systems have no further parts.
        one_token_an_update = self.applies[..., None] * [0, 1]
        if not np.array_equal(self.spends, one_token_an_update):
            parts += [self.allowed, self.spends]
        if self.idle != IDLE:
            parts += [self.allowed, self.fallbacks]
        if self._episodes is not None:
            parts += self._episodes.rows
        if self.hidden:
            parts += [np.isin(list(self.fields), self.hidden), self.states]
        data = b"".join(part.astype("<f4").tobytes() for part in parts)
        return hashlib.sha256(data).hexdigest()[:16]

    @property
    def excess(self) -> Floats:
        """By budget, state and action: a budget holds if the long-run mean of this is at most 0."""
        allowance = self.applies * self.rates[:, None]
        return self.spends - allowance[:, :, None]


def _budget_names(budgets: Sequence[Budget]) -> tuple[str, ...]:
    if not isinstance(budgets, Sequence) or not all(isinstance(b, Budget) for b in budgets):
        raise ValueError(f"budgets must be a list of Budget, got {budgets!r}")
    names = tuple(str(k if b.name is None else b.name) for k, b in enumerate(budgets))
    if len(set(names)) < len(names):
        raise ValueError(f"budget names must differ, got {names}")
    return names
