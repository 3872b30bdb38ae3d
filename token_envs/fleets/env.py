"""The Gymnasium environment of a fleet."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ..actions import check_strict
from ..arrays import Bools, Info, Observation
from ..hooks import RESET, HookableEnv
from ..options import checked_options, true_values
from ..rendering import METADATA, Frame
from .layout import STEP
from .model import Entry, Fleet, build_fleet
from .rendering import FleetViewer

if TYPE_CHECKING:
    from .sampling import Copies


class FleetEnv(gym.Env[Observation, Any], HookableEnv):
    """A scheduler that gives a few channels to many sensors, each with its own buckets.

    **Action space.**
    With one channel, `Discrete(N + 1)`: 0 idles, and i picks sensor i. With several, a
    `MultiDiscrete` of one such pick per channel. A sensor picked twice sends once, and a masked
    pick idles.

    **Observation space.**
    `MultiDiscrete`: the sensors' own observations, joined in order.

    **Start, reward and end.**
    Each sensor starts as it does alone. The reward is minus the mean over the sensors of weight
    times cost. Episodes never terminate; `gym.make` truncates them at 1,000 steps.

    **Info, on reset and on step.**

    - `action_mask`: int8, one per pick. With several channels, a tuple that repeats this array, as
      `action_space.sample` takes it.
    - `sensor_costs`: each sensor's cost in this step, before its weight.
    - `sent`: for each sensor, whether it updated.
    - `cost`: for each budget of each sensor, what this step charged to it.
    - `invalid_action`: whether a pick was masked.

    **Arguments.**

    - `sensors`: a list of dicts. Each has the `id` of a system with two actions, any of its
      parameters, and optionally a `weight` and a `count`.
    - `n_sensors`: or else this many of the built-in mix; ten by default.
    - `channels`: the most sensors that may update in a slot.
    - `observation`, `strict` and `render_mode`: as for one sensor.

    Examples:
        >>> import gymnasium as gym
        >>> sensors = [{"id": "TokenAoI-v0", "p_s": 0.9, "count": 3}]
        >>> env = gym.make("token_envs:TokenFleet-v0", sensors=sensors, channels=1)
        >>> env.action_space
        Discrete(4)
        >>> env.reset(seed=0)[0]  # the tokens and the age of each sensor
        array([0, 1, 0, 1, 0, 1])
    """

    metadata = METADATA
    model: Fleet

    def __init__(
        self,
        fleet: Fleet | None = None,
        /,
        *,
        n_sensors: int | None = None,
        channels: int = 1,
        sensors: Sequence[Entry] | None = None,
        observation: str = "discrete",
        strict: bool = False,
        render_mode: str | None = None,
        **unknown: object,
    ) -> None:
        self.model = fleet or build_fleet(n_sensors, channels, sensors, observation, **unknown)
        self.layout = self.model.layout
        self.strict = check_strict(strict)
        self.render_mode = render_mode
        self.observation_space = self.layout.space(self.model.observation)
        self.action_space = self.layout.action_space()
        self._viewer = None if render_mode is None else FleetViewer(self.layout, render_mode)

    @cached_property
    def copies(self) -> "Copies":
        """The fleet's state, as a batch of one. Its first use loads Numba."""
        from .sampling import Copies

        return Copies(self.model, np.zeros(1, np.uint64))

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        from ..sampling import streams_from

        state = checked_options(options, ["state"]).get("state")
        chosen = None if state is None else true_values(self.layout, state)[0].tolist()
        super().reset(seed=seed)
        if seed is None:
            self.copies.streams[:] = self.np_random.integers(2**64, dtype=np.uint64)
        else:  # as the batch does it
            self.copies.streams[:] = streams_from(np.array([seed % 2**64], np.uint64))
        observation, _, info = self._move(RESET, invalid=False, chosen=chosen)
        return observation, info

    def step(self, action: ArrayLike) -> tuple[Observation, float, bool, bool, Info]:
        picks = self.layout.picks(action)
        invalid = self.copies.choose(picks, self.strict)
        observation, reward, info = self._move(STEP, bool(invalid[0]))
        return observation, reward, False, False, info

    def action_masks(self) -> Bools:
        """Which picks are allowed now, once for each channel, as MaskablePPO asks for them."""
        return self.layout.flat_masks(self.copies.masks[0])

    def render(self) -> Frame | None:
        return self._viewer.draw() if self._viewer else None

    @property
    def position(self) -> list[int]:
        """The observation's true values."""
        return list(self.copies.values[0].tolist())

    def place(self, position: list[int]) -> Observation:
        """Go to `position` with no step, and return the observation there."""
        self.copies.place(0, np.array(position))
        return self._observation()

    def _move(
        self, move: int, invalid: bool, chosen: list[int] | None = None
    ) -> tuple[Observation, float, Info]:
        """Step or reset, and land by chance or in the `chosen` position."""
        copies = self.copies
        landing = None if self.tap is None else self.tap.single(self, move)
        landing = landing or chosen
        if self._trail is not None:
            self._trail.append(min(move, 0))
        rewards, costs, charges = copies.advance(np.array([move]))
        if landing is not None:
            self.place(landing)
        if self._viewer:
            self._viewer.record(copies.sent[0], copies.values[0], is_reset=move == RESET)

        mask = copies.masks[0].copy()
        channels = self.layout.channels
        info = {
            "action_mask": mask if channels == 1 else (mask,) * channels,
            "sensor_costs": costs[0],
            "sent": copies.sent[0].copy(),
            "cost": charges[0],
            "invalid_action": invalid,
        }
        return self._observation(), float(rewards[0]), info

    def _observation(self) -> Observation:
        values = self.copies.values[0]
        if self.model.observation == "scaled":
            return self.layout.scale(values)
        return np.array(values)
