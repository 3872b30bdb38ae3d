"""Many copies of a fleet, stepped by one compiled call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from .. import checks
from ..arrays import Bools, Floats, Ints
from ..batches import MAX_ENVS, NativeBatch
from ..taps import NO_MOVE, RESET
from .model import Fleet, build_fleet
from .rendering import FleetViewer
from .sampling import Copies


class FleetVectorEnv(NativeBatch):
    """The batched form of `FleetEnv`, behind `gym.make_vec`. It takes the same arguments.

    With several channels, `info["action_mask"]` is a read-only view by copy, channel and pick.
    """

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
        most = MAX_ENVS // max(self.layout.sensors.size, self.layout.channels)
        checks.integer(f"num_envs, for {self.layout},", num_envs, 1, most)
        super().__init__(num_envs, max_episode_steps, autoreset_mode, strict, render_mode)
        self.copies = Copies(self.model, self._streams)
        if render_mode:
            self._viewers = [FleetViewer(self.layout, render_mode) for _ in range(num_envs)]

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Any, dict[str, Any]]:
        observations, info = super().reset(seed=seed, options=options)
        return observations, self._by_channel(info)

    def step(self, actions: Any) -> tuple[Any, Floats, Bools, Bools, dict[str, Any]]:
        self._check_running()
        going = self._elapsed != self._limit
        picks = self.layout.picks(actions, self.num_envs) * going[:, None]
        invalid = self.copies.choose(picks, self.strict)
        observations, rewards, info = self._move(np.where(going, 0, RESET), invalid)
        self._elapsed[:] = going * (self._elapsed + 1)
        truncated = self._elapsed == self._limit
        if self._mode is AutoresetMode.SAME_STEP and truncated.any():
            observations, info = self._start_again(truncated, observations, info)
            self._by_channel(info["final_info"])
        return observations, rewards, ~self._everyone, truncated, self._by_channel(info)

    @property
    def position(self) -> Ints:
        """For each copy, its observation's true values."""
        return self.copies.values.copy()

    def action_masks(self) -> Bools:
        """For each copy, which picks it allows now, once for each channel."""
        return np.asarray(self.layout.flat_masks(self.copies.masks))

    def _restart(self, chosen: Bools, streams: Any) -> tuple[Any, dict[str, Any]]:
        self._streams[chosen], self.copies.sent[:] = streams[chosen], False
        observations, _, info = self._move(np.where(chosen, RESET, NO_MOVE), ~self._everyone)
        return observations, info

    def _move(self, moves: Ints, invalid: Bools) -> tuple[Any, Floats, dict[str, Any]]:
        copies = self.copies
        landings = None if self.tap is None else self.tap.batch(self, moves)
        rewards, costs, charges = copies.advance(moves)
        if landings is not None:
            copies.place(landings[:, -1] >= 0, landings[landings[:, -1] >= 0])
        for i, viewer in enumerate(self._viewers):
            if moves[i] != NO_MOVE:
                viewer.record(copies.sent[i], copies.values[i], fresh=moves[i] == RESET)
        info = {
            "action_mask": copies.masks.copy(),
            "sensor_costs": costs,
            "sent": copies.sent.copy(),
        }
        info |= {"cost": charges, "invalid_action": invalid}
        info |= {f"_{key}": self._everyone.copy() for key in info}
        return self._shown(copies.values.copy()), rewards, info

    def _by_channel(self, info: dict[str, Any]) -> dict[str, Any]:
        if (channels := self.layout.channels) > 1:
            masks = info["action_mask"][:, None]
            info["action_mask"] = np.broadcast_to(masks, (self.num_envs, channels, masks.shape[2]))
        return info
