"""The Gymnasium environment of any system."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from .actions import MASKS, check_strict, masked_error, read_action
from .arrays import Bools, Floats
from .buckets import next_level
from .model import Description, Model, build
from .rendering import METADATA, Viewer
from .taps import RESET, Tap


class TokenEnv(gym.Env[Any, Any]):
    """A sender that chooses when to update, under token buckets.

    **Action space.**
    `Discrete(2)`: 0 idles, 1 sends an update. An update is masked unless every bucket that
    applies holds a token. A masked update counts as idling.

    **Observation space.**
    `MultiDiscrete`: each bucket's level, then the system's fields, at their true values.
    Under steady refill at rate m/n a level counts credits, n to a token. `layout` names them.

    **Start, reward and end.**
    An episode starts with empty buckets in the system's start state. The reward is minus the
    slot's cost. Episodes never terminate; `gym.make` truncates them at 1,000 steps.

    **Info, on reset and on step.**

    - `action_mask`: int8, shape (2,), for the observation just returned.
    - `cost`: for each budget, 1.0 if this step's update was charged to it.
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
        self.action_space = gym.spaces.Discrete(2)
        self._viewer = None if render_mode is None else Viewer(self.layout, render_mode)
        self._scaled = self.model.observation == "scaled"
        self._state, self._levels, self._allowed = 0, [0] * len(self.model.buckets), False

        # Indexing a list is several times faster than indexing an array.
        tables, buckets = self.model.system, self.model.buckets
        self._bounds, self._successors, self._probabilities = (a.tolist() for a in tables.rows)
        self._values = tables.states.tolist()
        self._rewards = (0.0 - tables.cost).ravel().tolist()
        self._can_update = tables.can_update.tolist()
        self._charges = tables.applies.T.astype(np.float64)
        rules = [(k, b.unit, b.gain, b.chance, b.capacity) for k, b in enumerate(buckets)]
        self._rules = [
            [rule for rule, applies in zip(rules, column, strict=True) if applies]
            for column in self.layout.applies.T.tolist()
        ]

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
        wanted = read_action(action)
        update = wanted and self._allowed
        if self.strict and wanted and not update:
            raise masked_error(self._levels + self._values[self._state], self.layout)

        state, row = self._state, 2 * self._state + update
        if self.tap is not None and (landing := self.tap.single(self, update)) is not None:
            *self._levels, self._state = landing
        else:
            levels, random = self._levels, self.np_random.random
            for k, unit, gain, chance, capacity in self._rules[state]:
                gained = gain * (random() < chance)
                levels[k] = next_level(levels[k], unit * update, gained, capacity)
            entry, last = self._bounds[row], self._bounds[row + 1] - 1
            draw = random() - self._probabilities[entry]
            while entry < last and draw >= 0:
                entry += 1
                draw -= self._probabilities[entry]
            self._state = self._successors[entry]

        if self._viewer:
            self._viewer.record(update, np.array(self._levels + self._values[self._state]))
        charges = self._charges[state].copy() if update else np.zeros(self._charges.shape[1])
        observation, info = self._observe(charges, invalid=wanted and not update)
        return observation, self._rewards[row], False, False, info

    def action_masks(self) -> Bools:
        """Which actions are allowed now, in the form that MaskablePPO asks for."""
        return np.array([True, self._allowed])

    def render(self) -> Any:
        return self._viewer.draw() if self._viewer else None

    @property
    def position(self) -> list[int]:
        """Each bucket's level, then the index of the system's state."""
        return [*self._levels, self._state]

    def place(self, position: list[int]) -> Any:
        """Go to `position` with no step, and return the observation there."""
        *self._levels, self._state = position
        return self._observe(self._charges[0], invalid=False)[0]

    def visit(self, function: Callable[["TokenEnv"], Any]) -> Any:
        """`function(self)`. Called through a vector environment, it runs in the worker."""
        return function(self)

    def _observe(self, charges: Floats, invalid: bool) -> tuple[Any, dict[str, Any]]:
        state, levels = self._state, self._levels
        allowed = self._can_update[state]
        for rule in self._rules[state]:
            allowed = allowed and levels[rule[0]] >= rule[1]
        self._allowed = allowed
        info = {"action_mask": MASKS[allowed].copy(), "cost": charges, "invalid_action": invalid}
        observation = np.array(levels + self._values[state], np.int64)
        return self.layout.scale(observation) if self._scaled else observation, info
