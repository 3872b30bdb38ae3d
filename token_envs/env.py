"""The Gymnasium environment of any system."""

from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from .actions import check_strict, read_action
from .arrays import Bools, Floats
from .buckets import next_level
from .model import Description, Model, build
from .rendering import METADATA, Viewer
from .taps import RESET, Tap


class TokenEnv(gym.Env[Any, Any]):
    """A sender that chooses when to update, under token buckets.

    **Action space.**
    `Discrete`: 0 idles, and the others send an update; most systems have one such. An action is
    masked unless the system allows it and every bucket that applies holds what it spends. A masked
    action counts as idling.

    **Observation space.**
    `MultiDiscrete`: each bucket's level, then the system's fields, at their true values.
    Under steady refill at rate m/n a level counts credits, n to a token. `layout` names them.

    **Start, reward and end.**
    An episode starts with empty buckets in the system's start state. The reward is minus the
    slot's cost. Episodes never terminate; `gym.make` truncates them at 1,000 steps.

    **Info, on reset and on step.**

    - `action_mask`: int8, one per action, for the observation just returned.
    - `cost`: for each budget, what this step charged to it.
    - `invalid_action`: whether this step's action was masked.

    **Arguments.**

    - `b_max`: tokens that a bucket holds, one number or one per budget. `None` removes the
      buckets and leaves the budgets to the policy: the constrained problem.
    - `refill`: "random" or "steady".
    - `observation`: "discrete", or "scaled" for a float32 `Box` that holds each field over its
      highest value.
    - `strict`: raise on a masked action.
    - `render_mode`: "ansi" or "rgb_array".
    - The parameters of the system's own function.
    """

    metadata = METADATA
    tap: Tap | None = None

    def __init__(
        self,
        system: Description | Model,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.model = system if isinstance(system, Model) else build(system, **parameters)
        self.layout = self.model.layout
        self.strict = check_strict(strict)
        self.render_mode = render_mode
        self.observation_space = self.layout.space(self.model.observation)
        self.action_space = gym.spaces.Discrete(len(self.layout.actions))
        self._viewer = None if render_mode is None else Viewer(self.layout, render_mode)
        self._scaled = self.model.observation == "scaled"
        self._state, self._levels, self._allowed = 0, [0] * len(self.model.buckets), 1

        # Indexing a list is several times faster than indexing an array.
        tables = self.model.system
        self._bounds, self._successors, self._probabilities = (a.tolist() for a in tables.rows)
        self._values = tables.states.tolist()
        self._rewards = (0.0 - tables.cost).ravel().tolist()
        self._actions = tables.actions
        self._charges = tables.spends.reshape(len(tables.spends), tables.cost.size).T.tolist()
        # A set of actions is held as the bits of an integer.
        self._possible = list(map(_bits, tables.allowed.tolist()))
        self._masks = dict[int, Any]()
        examples, patterns = self.layout.patterns
        rules, limits = zip(*(_rules(self.model, state) for state in examples), strict=True)
        self._rules, self._limits = (
            [part[i] for i in patterns.tolist()] for part in (rules, limits)
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        system = self.model.system
        if self.tap is None or (landing := self.tap.single(self, RESET)) is None:
            start = int(self.np_random.choice(system.size, p=system.start))
            landing = [0] * len(self._levels) + [start]
        *self._levels, self._state = landing
        if self._viewer:
            self._viewer.begin(np.array(self._levels + self._values[self._state]))
        return self._observe(np.zeros(len(system.budgets)), invalid=False)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        count = len(self._actions)
        plain = type(action) is int and 0 <= action < count
        wanted = action if plain else read_action(action, self._actions)
        taken = wanted if self._allowed >> wanted & 1 else 0
        if self.strict and taken != wanted:
            raise self.layout.masked_error(wanted, self._levels + self._values[self._state])

        row = count * self._state + taken
        if self.tap is not None and (landing := self.tap.single(self, taken)) is not None:
            *self._levels, self._state = landing
        else:
            levels, random = self._levels, self.np_random.random
            for k, prices, base, gain, chance, capacity in self._rules[self._state]:
                gained = base + gain if random() < chance else base
                levels[k] = next_level(levels[k], prices[taken], gained, capacity)
            entry, last = self._bounds[row], self._bounds[row + 1] - 1
            draw = random() - self._probabilities[entry]
            while entry < last and draw >= 0:
                entry += 1
                draw -= self._probabilities[entry]
            self._state = self._successors[entry]

        if self._viewer:
            self._viewer.record(taken, np.array(self._levels + self._values[self._state]))
        observation, info = self._observe(np.array(self._charges[row]), taken != wanted)
        return observation, self._rewards[row], False, False, info

    def action_masks(self) -> Bools:
        """Which actions are allowed now, in the form that MaskablePPO asks for."""
        return np.array([self._allowed >> action & 1 for action in range(len(self._actions))], bool)

    def render(self) -> Any:
        return self._viewer.draw() if self._viewer else None

    @property
    def position(self) -> list[int]:
        """Each bucket's level, then the index of the system's state."""
        return [*self._levels, self._state]

    def place(self, position: list[int]) -> Any:
        """Go to `position` with no step, and return the observation there."""
        *self._levels, self._state = position
        return self._observe(np.zeros(0), invalid=False)[0]

    def visit(self, function: Callable[["TokenEnv"], Any]) -> Any:
        """`function(self)`. Called through a vector environment, it runs in the worker."""
        return function(self)

    def _observe(self, charges: Floats, invalid: bool) -> tuple[Any, dict[str, Any]]:
        state, levels = self._state, self._levels
        allowed = self._possible[state]
        for k, price, cheaper in self._limits[state]:
            if levels[k] < price:
                allowed &= cheaper
        self._allowed = allowed
        if (mask := self._masks.get(allowed)) is None:
            mask = self._masks[allowed] = self.action_masks().astype(np.int8)
        info = {"action_mask": mask.copy(), "cost": charges, "invalid_action": invalid}
        observation = np.array(levels + self._values[state], np.int64)
        return self.layout.scale(observation) if self._scaled else observation, info


def _bits(truths: Iterable[bool]) -> int:
    return sum(truth << position for position, truth in enumerate(truths))


def _rules(model: Model, state: int) -> tuple[list[Any], list[Any]]:
    """How each bucket that applies moves; and for each price, the actions that cost less."""
    rules, limits = [], []
    for k, b in enumerate(model.buckets):
        if model.layout.applies[k, state]:
            prices = model.layout.prices[k, state].tolist()
            rules.append((k, prices, b.base, b.gain, b.chance, b.capacity))
            limits += [(k, price, _bits(p < price for p in prices)) for price in set(prices) - {0}]
    return rules, limits
