"""Many copies of a fleet, stepped by one compiled call."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import Bools, Floats, Info, Ints, Observation, Streams
from ..batches import MAX_ENVS, NativeBatch, Seeds
from ..hooks import NO_MOVE, RESET
from .layout import STEP, FleetLayout
from .model import Fleet, build_fleet
from .rendering import FleetViewer
from .sampling import Copies


class FleetVectorEnv(NativeBatch):
    """The batched form of `FleetEnv`, behind `gym.make_vec`. It takes the same arguments.

    With several channels, `info["action_mask"]` is a read-only view by copy, channel and pick.
    """

    model: Fleet
    layout: FleetLayout
    _viewers: list[FleetViewer]

    def __init__(
        self,
        fleet: Fleet | None = None,
        /,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str | None = None,
        strict: bool = False,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.model = fleet or build_fleet(**parameters)
        self.layout = self.model.layout
        self.single_action_space = self.layout.action_space()
        max_envs = MAX_ENVS // max(self.layout.sensors.size, self.layout.channels)
        checks.integer(f"num_envs, for {self.layout},", num_envs, 1, max_envs)
        super().__init__(num_envs, max_episode_steps, autoreset_mode, strict, render_mode)
        self.copies = Copies(self.model, self._streams)
        self._viewers = []
        if render_mode:
            self._viewers = [FleetViewer(self.layout, render_mode) for _ in range(num_envs)]

    def reset(self, *, seed: Seeds = None, options: Info | None = None) -> tuple[Observation, Info]:
        observations, info = super().reset(seed=seed, options=options)
        self._repeat_masks_by_channel(info)
        return observations, info

    def step(self, actions: ArrayLike) -> tuple[Observation, Floats, Bools, Bools, Info]:
        self._check_can_step()
        is_step = ~self._at_time_limit()  # the others are only reset
        picks = self.layout.picks(actions, self.num_envs) * is_step[:, None]
        invalid = self.copies.choose(picks, self.strict)
        observations, rewards, info = self._move(np.where(is_step, STEP, RESET), invalid)

        self._elapsed[:] = (self._elapsed + 1) * is_step
        truncated = self._at_time_limit()
        if self._mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._reset_within_step(truncated, observations, info)
            self._repeat_masks_by_channel(info["final_info"])
        self._repeat_masks_by_channel(info)
        terminated = np.zeros(self.num_envs, np.bool_)
        return observations, rewards, terminated, truncated, info

    @property
    def position(self) -> Ints:
        """For each copy, its observation's true values."""
        return self.copies.values.copy()

    def action_masks(self) -> Bools:
        """For each copy, which picks it allows now, once for each channel."""
        return self.layout.flat_masks(self.copies.masks)

    def _restart(
        self, chosen: Bools, streams: Streams, values: Ints | None = None
    ) -> tuple[Observation, Info]:
        self._streams[chosen] = streams[chosen]
        self.copies.sent[:] = False
        moves = np.where(chosen, RESET, NO_MOVE)
        observations, _, info = self._move(moves, np.zeros(self.num_envs, np.bool_), values)
        return observations, info

    def _move(
        self, moves: Ints, invalid: Bools, starts: Ints | None = None
    ) -> tuple[Observation, Floats, Info]:
        """Step, reset or leave each copy. Those that are reset go to any `starts`."""
        copies = self.copies
        landings = None if self.tap is None else self.tap.batch(self, moves)
        if self._trail is not None:
            self._trail.append(moves.clip(max=0))
        rewards, costs, charges = copies.advance(moves)
        if starts is not None:
            copies.place(moves == RESET, starts[moves == RESET])
        if landings is not None:
            placed = landings[:, -1] >= 0
            copies.place(placed, landings[placed])
        for i, viewer in enumerate(self._viewers):
            if moves[i] != NO_MOVE:
                viewer.record(copies.sent[i], copies.values[i], is_reset=moves[i] == RESET)

        info = {
            "action_mask": copies.masks.copy(),
            "sensor_costs": costs,
            "sent": copies.sent.copy(),
            "cost": charges,
            "invalid_action": invalid,
        }
        for key in list(info):  # Gymnasium's way to say which copies have a key
            info[f"_{key}"] = self._all_copies.copy()
        return self._as_observations(copies.values.copy()), rewards, info

    def _repeat_masks_by_channel(self, info: Info) -> None:
        channels = self.layout.channels
        if channels > 1:
            masks = info["action_mask"]
            shape = (self.num_envs, channels, masks.shape[1])
            info["action_mask"] = np.broadcast_to(masks[:, None], shape)
