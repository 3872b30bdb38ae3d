"""Simple policies to measure against."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.actions import IDLE
from token_envs.arrays import Bools, Floats, Ints
from token_envs.buckets import Bucket, next_level
from token_envs.layout import Layout
from token_envs.model import Model, bucket_for
from token_envs.system import System

from .limits import check_size
from .policy import Policy, policy_for

BASELINES = {
    "never": "does not update",
    "greedy": "updates whenever it is allowed to, with the last action allowed",
    "random": "updates with the rate of the budget that applies",
    "uniform": "spaces its updates evenly at each budget's rate",
}


def simple_policy(name: str, model: Model) -> "Policy | Uniform":
    """The baseline of this name, for one sensor."""
    checks.choice("baseline", name, BASELINES)
    check_size(model.layout.size)
    if name == "uniform":
        return Uniform(model)
    if name == "random":
        return policy_for(model, _random_probabilities(model))
    if name == "greedy":
        return policy_for(model, greedy_actions(model.layout))
    return policy_for(model, np.full(model.layout.shape, IDLE))


def greedy_actions(layout: Layout) -> Ints:
    """The last action that each observation allows."""
    return _last_allowed(layout.masks)


def _last_allowed(masks: Bools) -> Ints:
    steps_from_the_end = np.flip(masks, axis=-1).argmax(axis=-1)
    return np.asarray(masks.shape[-1] - 1 - steps_from_the_end)


def _random_probabilities(model: Model) -> Floats:
    """Each state updates as often as its own slots can afford under every budget.

    Of several allowed updates, each is as likely as the others.
    """
    system = model.system
    is_update = np.arange(len(system.actions)) != IDLE
    allowed_updates = model.layout.masks.reshape(-1, *system.cost.shape) * is_update
    which_update = allowed_updates / allowed_updates.sum(axis=-1, keepdims=True).clip(1)

    p_update = allowed_updates.any(axis=-1).astype(np.float64)
    for spends, rate in zip(system.spends, system.rates, strict=True):
        spare = rate - spends[:, IDLE]
        extra_spend = (which_update * spends).sum(axis=-1) - spends[:, IDLE]
        affordable = np.divide(
            spare, extra_spend, out=np.ones(p_update.shape), where=extra_spend > 0
        )
        p_update = np.minimum(p_update, affordable.clip(0))

    probabilities = which_update * p_update[..., None]
    probabilities[..., IDLE] = 1 - p_update
    return np.asarray(probabilities)


class Uniform:
    """Updates at even intervals: each budget has a counter that gains its rate in every slot.

    An update goes out once the counters can pay for it. That is the greedy policy on a steadily
    refilled bucket which the environment cannot see. A counter has room for two updates, so it
    loses nothing unless something else holds an update back. Rates are rounded as for steady
    refill.

    Attributes:
        allowed: The greedy policy, which shows what the environment allows.
        applies: By system state and budget, whether it applies.
        counters: One steady `Bucket` for each budget.
    """

    def __init__(self, model: Model) -> None:
        self.allowed = policy_for(model, greedy_actions(model.layout))
        self.applies = model.system.applies.T
        self.counters = _counters(model.system)
        by_counter = replace(model, buckets=self.counters).layout.prices
        self._spends = by_counter.transpose(1, 2, 0)  # by system state, action and counter
        self._refills = np.array([counter.gain for counter in self.counters], np.int64)
        self._capacities = np.array([counter.capacity for counter in self.counters], np.int64)
        self.reset()

    def reset(self) -> None:
        """Empty the counters that calling the policy uses."""
        self._state: tuple[Ints] | None = None

    def __call__(self, observation: ArrayLike) -> int:
        """The action for one observation. Each call is a slot."""
        action, self._state = self.predict(observation, self._state)
        return int(action.item())

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Ints] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, tuple[Ints]]:
        """As from a recurrent Stable-Baselines3 model: pass the returned state back in."""
        layout = self.allowed.layout
        indices = self.allowed.index(observation)
        system_states = indices % len(self.applies)
        applies = self.applies[system_states]
        spends = self._spends[system_states]

        credits = np.zeros(applies.shape, np.int64) if state is None else state[0]
        if episode_start is not None:
            is_start = np.asarray(episode_start, np.bool_).reshape(*credits.shape[:-1], 1)
            credits = np.where(is_start, 0, credits)

        affordable = (credits[..., None, :] >= spends).all(axis=-1)
        masks = layout.masks[np.unravel_index(indices, layout.shape)] & affordable
        if action_masks is not None:
            masks &= np.asarray(action_masks, np.bool_).reshape(masks.shape)
        masks[..., IDLE] = True
        actions = _last_allowed(masks)

        spent = np.take_along_axis(spends, actions[..., None, None], axis=-2)[..., 0, :]
        credits = next_level(credits, spent, self._refills * applies, self._capacities)
        return actions, (credits,)

    def extend(self, model: Model) -> Model:
        """The model with the counters in its state. The policy is greedy there."""
        self.allowed.check_fits(model.layout)
        return replace(model, buckets=model.buckets + self.counters)


def _counters(system: System) -> tuple[Bucket, ...]:
    dearest = np.maximum(system.spends.max(axis=(1, 2)), system.rates).clip(1)
    sizes = [2 * math.ceil(spend) for spend in dearest]
    try:
        return tuple(bucket_for(system, k, size, "steady") for k, size in enumerate(sizes))
    except ValueError as error:
        reason, _, _ = str(error).partition(";")  # the advice after it is about b_max
        raise ValueError(f"the counters of uniform work as buckets do, but {reason}") from None
