"""Read the table of an environment in Gymnasium's toy-text convention.

`P[state][action]` lists (probability, successor, reward, terminated). The observation is the state,
and `initial_state_distrib` is the distribution of the first.
"""

import reprlib
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from ..actions import MAX_ACTIONS
from ..arrays import Bools, Env, Floats, Ints
from ..hooks import Hookable
from ..rows import ROUNDING
from ..states import MAX_SYSTEM_STATES

START_NAMES = ("initial_state_distrib", "isd")  # the second is that of the older Gym
CONVENTION = "P[state][action] must list (probability, successor, reward, terminated)"


def has_table(layer: object) -> bool:
    """Whether it is another library's innermost environment, and has a `P`."""
    is_foreign_base = isinstance(layer, gym.Env) and not isinstance(layer, gym.Wrapper | Hookable)
    return is_foreign_base and hasattr(layer, "P")


class Listing(NamedTuple):
    """`P` as it stands, quick to compare. A *pair* is state × actions + action."""

    states: range
    n_actions: int
    lengths: list[int]  # by pair
    outcomes: list[tuple[Any, ...]]
    start: list[float] | None


@dataclass(frozen=True, eq=False)
class Table:
    """Each outcome that can happen, once and in order. States are counted from 0 here.

    Attributes:
        states: As the observations number them.
        start: By state. None if the environment does not say.
    """

    states: range
    n_actions: int
    pairs: Ints
    successors: Ints
    terminates: Bools
    rewards: Floats
    probabilities: Floats
    start: Floats | None

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    @cached_property
    def is_listed(self) -> Bools:
        """By state and action: whether `P` has any outcome for it."""
        counts = np.bincount(self.pairs, minlength=self.size * self.n_actions)
        return counts.reshape(self.size, -1) > 0

    def reachable_from(self, starts: Ints) -> Ints:
        """The states in which an agent can have to act."""
        from scipy.sparse import csgraph, csr_array

        goes_on = ~self.terminates
        root = self.size
        origins = np.append(self.pairs[goes_on] // self.n_actions, np.full(starts.size, root))
        targets = np.append(self.successors[goes_on], starts)
        graph = csr_array((np.ones(origins.size), (origins, targets)), (root + 1, root + 1))
        return np.sort(csgraph.breadth_first_order(graph, root, return_predecessors=False)[1:])

    def place_of(self, pair: int) -> str:
        """Such as 'P[3][1]'."""
        state, action = divmod(int(pair), self.n_actions)
        return f"P[{self.states[state]}][{action}]"


def listing_of(env: Env) -> Listing:
    """It refuses spaces that a table cannot have, before it reads anything."""
    states, n_actions = _spaces_of(env)
    table = env.P  # type: ignore[attr-defined]
    try:
        cells = [
            _entry(row, a) for row in (_entry(table, s) for s in states) for a in range(n_actions)
        ]
        lengths = list(map(len, cells))
        outcomes = list(map(tuple, chain.from_iterable(cells)))
    except TypeError:
        raise ValueError(f"{CONVENTION}, got {reprlib.repr(table)}") from None
    start = next((getattr(env, name) for name in START_NAMES if hasattr(env, name)), None)
    return Listing(states, n_actions, lengths, outcomes, _start_of(start, len(states)))


def table_of(listing: Listing) -> Table:
    """It refuses an outcome that is not valid, and probabilities that do not sum to 1."""
    states, n_actions, lengths, outcomes, start = listing
    pairs = np.repeat(np.arange(len(lengths)), lengths)

    def refuse_where(is_wrong: Bools, rule: str) -> None:
        if is_wrong.any():
            entry = int(is_wrong.argmax())
            state, action = divmod(int(pairs[entry]), n_actions)
            raise ValueError(f"{rule}, but P[{states[state]}][{action}] has {outcomes[entry]!r}")

    if not outcomes:
        raise ValueError(f"{CONVENTION}, but it lists nothing for the states {states}")
    refuse_where(np.fromiter(map(len, outcomes), np.int64) != 4, CONVENTION)
    try:
        numbers = np.fromiter(chain.from_iterable(outcomes), np.float64).reshape(-1, 4)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{CONVENTION}, as numbers: {error}") from None
    refuse_where(~np.isfinite(numbers.sum(axis=1)), f"{CONVENTION}, as finite numbers")
    probabilities, successors, rewards, terminates = numbers.T
    successors = successors - states.start
    is_state = (successors >= 0) & (successors < len(states)) & (successors % 1 == 0)
    refuse_where(~is_state, f"a successor must be a state from {states[0]} to {states[-1]}")
    refuse_where(probabilities < -ROUNDING, "a probability must be in [0, 1]")
    totals = np.bincount(pairs, probabilities)[pairs]
    refuse_where(abs(totals - 1) > ROUNDING, "the probabilities of an action must sum to 1")

    keys = keys_of(len(states), pairs, successors.astype(np.int64), terminates != 0)
    order = np.lexsort([rewards, keys])
    order = order[probabilities[order] > 0]
    is_new = np.append(True, (np.diff(keys[order]) != 0) | (np.diff(rewards[order]) != 0))
    firsts = order[is_new]
    return Table(
        states=states,
        n_actions=n_actions,
        pairs=pairs[firsts],
        successors=successors[firsts].astype(np.int64),
        terminates=terminates[firsts] != 0,
        rewards=rewards[firsts],
        probabilities=np.add.reduceat((probabilities / totals)[order], np.flatnonzero(is_new)),
        start=None if start is None else np.array(start),
    )


def keys_of(size: int, pairs: Ints, successors: Ints, terminates: Bools) -> Ints:
    """One number for each outcome, but for its reward. A table is in their order."""
    return np.asarray((pairs * size + successors) * 2 + terminates)


def _spaces_of(env: Env) -> tuple[range, int]:
    observations, actions = env.observation_space, env.action_space
    name = type(env).__name__
    if not isinstance(observations, Discrete):
        raise ValueError(
            f"the observation of {name} must be the state of its table P, in a Discrete space, got "
            f"{observations}; show it in any other way through a wrapper"
        )
    if not isinstance(actions, Discrete) or actions.start or not 2 <= actions.n <= MAX_ACTIONS:
        raise ValueError(
            f"{name} must have 2 to {MAX_ACTIONS} Discrete actions that start at 0, got {actions}"
        )
    if observations.n > MAX_SYSTEM_STATES:
        raise ValueError(
            f"{name} has {observations.n:,} states; the limit is {MAX_SYSTEM_STATES:,}"
        )
    first = int(observations.start)
    return range(first, first + int(observations.n)), int(actions.n)


def _entry(container: Any, key: int) -> Any:
    try:
        return container[key]
    except LookupError:
        return ()


def _start_of(given: Any, size: int) -> list[float] | None:
    if given is None:
        return None
    try:
        start = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        start = np.zeros(0)
    if start.shape != (size,) or not (start.min() >= 0 and abs(start.sum() - 1) <= ROUNDING):
        raise ValueError(
            f"{START_NAMES[0]} must be {size} probabilities that sum to 1, got "
            f"{reprlib.repr(given)}"
        )
    return list((start / start.sum()).tolist())
