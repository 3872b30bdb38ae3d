"""Simple policies to measure against."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.buckets import next_level
from token_envs.layout import Layout
from token_envs.model import Model, bucket_for

from ..support.limits import check_size
from .policy import Policy, policy_for

BASELINES = {
    "never": "does not update",
    "greedy": "updates whenever it is allowed to, with the last action allowed",
    "random": "updates with the rate of the budget that applies",
    "uniform": "spaces its updates evenly at each budget's rate",
}


def simple_policy(name: str, model: Model) -> "Policy | Uniform":
    checks.choice("baseline", name, BASELINES)
    check_size(model.layout.size)
    if name == "uniform":
        return Uniform(model)
    if name == "random":
        return policy_for(model, _random(model))
    return policy_for(model, greedy_actions(model.layout) * (name == "greedy"))


def greedy_actions(layout: Layout) -> Any:
    """The last action that each observation allows."""
    return np.asarray(len(layout.actions) - 1 - layout.masks[..., ::-1].argmax(axis=-1))


def _random(model: Model) -> Floats:
    """Each state updates as often as its own slots can afford under every budget."""
    system = model.system
    updates = model.layout.masks.reshape(-1, *system.cost.shape) * (
        np.arange(len(system.actions)) > 0
    )
    updates = updates / updates.sum(axis=-1, keepdims=True).clip(1)
    chance = 1.0 * updates.any(axis=-1)
    for spends, rate in zip(system.spends, system.rates, strict=True):
        dearer = (updates * spends).sum(axis=-1) - spends[:, 0]
        room = np.divide(rate - spends[:, 0], dearer, out=np.ones(dearer.shape), where=dearer > 0)
        chance = np.minimum(chance, room.clip(0))
    updates *= chance[..., None]
    updates[..., 0] = 1 - chance
    return np.asarray(updates)


class Uniform:
    """Each budget has a counter that gains its rate, and an update goes out once it is paid for.

    That is the greedy policy on a steadily refilled bucket which the environment cannot see.
    A counter has room for two updates, so it loses nothing unless something else holds an
    update back. Rates are rounded as for steady refill.
    """

    def __init__(self, model: Model) -> None:
        system = model.system
        self.allowed = policy_for(model, greedy_actions(model.layout))
        self.applies = system.applies.T
        dearest = np.maximum(system.spends.max(axis=(1, 2)), system.rates).clip(1)
        try:
            self.counters = tuple(
                bucket_for(system, k, 2 * math.ceil(most), "steady")
                for k, most in enumerate(dearest)
            )
        except ValueError as error:
            reason = str(error).partition(";")[0]
            raise ValueError(f"the counters of uniform work as buckets do, but {reason}") from None
        self._prices = replace(model, buckets=self.counters).layout.prices.transpose(1, 2, 0)
        self.reset()

    def reset(self) -> None:
        """Empty the counters that calling the policy uses."""
        self._credits: Any = None

    def __call__(self, observation: ArrayLike) -> int:
        action, self._credits = self.predict(observation, self._credits)
        return int(action.item())

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, Any]:
        """As from a recurrent Stable-Baselines3 model: pass the returned state back in."""
        cells, layout = self.allowed.index(observation), self.allowed.layout
        applies, prices = (part[cells % len(part)] for part in (self.applies, self._prices))
        gain, capacity = (
            np.array([(c.gain, c.capacity) for c in self.counters], int).reshape(-1, 2).T
        )
        credits = np.zeros(applies.shape, np.int64) if state is None else state[0]
        if episode_start is not None:
            credits = credits * ~np.asarray(episode_start, np.bool_).reshape(*credits.shape[:-1], 1)
        masks = layout.masks[np.unravel_index(cells, layout.shape)]
        masks = masks & (credits[..., None, :] >= prices).all(axis=-1)
        if action_masks is not None:
            masks &= np.asarray(action_masks, np.bool_).reshape(masks.shape)
        actions = np.asarray((masks * np.arange(len(layout.actions))).max(axis=-1))
        spent = np.take_along_axis(prices, actions[..., None, None], axis=-2)[..., 0, :]
        return actions, (next_level(credits, spent, gain * applies, capacity),)

    def extend(self, model: Model) -> Model:
        """The model with the counters in its state. The policy is greedy there."""
        self.allowed.check_fits(model.layout)
        return replace(model, buckets=model.buckets + self.counters)
