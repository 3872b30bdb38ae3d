"""Give an environment that has a table the hooks of `hooks.py`."""

from contextlib import nullcontext
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..actions import read_action
from ..arrays import Bools, Env, Info
from ..hooks import RESET, HookableEnv
from ..layout import observations_at
from ..model import NUMBER
from ..wrappers.token_bucket import AnyTokenBucket
from .models import TableModel
from .steering import unnoticed


class TappedTable(gym.Wrapper[Any, Any, Any, Any], HookableEnv):
    """It lies directly around the environment, beneath every other wrapper, and changes nothing.

    Its position is the index of its model's state, which takes in any `TokenBucket` further out.

    Attributes:
        bucket: That wrapper, and the number of this copy in it.
    """

    model: TableModel

    def __init__(self, env: Env, model: TableModel) -> None:
        super().__init__(env)
        self.model = model
        self.bucket: tuple[AnyTokenBucket, int] | None = None
        self.strict = True
        self._shown = model.world.table.states.start

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        landing = None if self.tap is None else self.tap.single(self, RESET)
        if self._trail is not None:
            self._trail.append(RESET)
        with unnoticed(self.env) if landing and seed is None else nullcontext():
            self._shown, info = self.env.reset(seed=seed, options=options)
        self.has_terminated = False
        return (self._shown, info) if landing is None else self._go_to(landing)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        system = self.model.system
        (state,) = self.position
        action = read_action(action, system.actions)
        if not (self.strict or system.allowed[state, action]):
            action = system.fallbacks.item(state)
        landing = None if self.tap is None else self.tap.single(self, action)
        if self._trail is not None:
            self._trail.append(state * len(system.actions) + action)
        if landing is None:
            self._shown, reward, terminated, truncated, info = self.env.step(action)
            self.has_terminated = bool(terminated)
            return self._shown, reward, terminated, truncated, info
        observation, info = self._go_to(landing)
        return observation, 0.0 - system.cost.item(state, action), False, False, info

    def action_masks(self) -> Bools:
        """The environment's own, if it has any; or else the actions that its table lists."""
        if hasattr(self.env, "action_masks"):
            return np.asarray(self.env.action_masks(), np.bool_)
        is_listed = self.model.world.table.is_listed[self._state]
        return np.asarray(is_listed | ~is_listed.any())

    @property
    def position(self) -> list[int]:
        """See `HookableEnv`."""
        if self.bucket is None:
            return [self._state]
        wrapper, copy = self.bucket
        level, held = wrapper._contents(copy)
        table = self.model.world.table
        context = level * table.n_actions + held if wrapper._rule.holds else level
        return [context * table.size + self._state]

    def place(self, position: list[int]) -> Any:
        """See `HookableEnv`. The observation is as any `TokenBucket` would extend it."""
        observation, _ = self._go_to(position)
        if self.model.observation == NUMBER:
            return observation
        return observations_at(self.model.layout, np.array(position))[0]

    @property
    def _state(self) -> int:
        shown = self.model.steering.state_of(self.env, self._shown)
        return int(shown) - self.model.world.table.states.start

    def _go_to(self, position: list[int]) -> tuple[int, Info]:
        table = self.model.world.table
        context, state = divmod(position[0], table.size)
        if self.bucket is not None:
            wrapper, copy = self.bucket
            rule = wrapper._rule
            level, held = (
                divmod(context, table.n_actions) if rule.holds else (context, rule.first_held)
            )
            wrapper._place(copy, level, held)
        self._shown = table.states[state]
        self.has_terminated = False
        return self._shown, self.model.steering.put(self.env, self._shown)
