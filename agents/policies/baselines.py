"""Simple policies to measure against."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.arrays import Bools, Floats, Ints
from token_envs.buckets import Bucket, next_level
from token_envs.layout import Layout, equal_rows, fallbacks_at
from token_envs.model import Model, bucket_for
from token_envs.system import System

from .base import check_size, origin_of
from .controller import Controller, NumberedController
from .policy import Policy, policy_for

BASELINES = {
    "never": "does not update",
    "greedy": "updates whenever it is allowed to, with the last action allowed",
    "random": "updates with the rate of the budget that applies",
    "uniform": "spaces its updates evenly at each budget's rate",
}


def simple_policy(name: str, model: Model) -> Policy | Controller:
    """The baseline of this name, for one sensor."""
    checks.choice("baseline", name, BASELINES)
    check_size(model.layout.size)
    if model.system.idle is None:
        return _without_idling(name, model)
    if name == "uniform":
        return Uniform(model)
    if name == "random":
        return policy_for(model, _random_probabilities(model))
    if name == "greedy":
        return policy_for(model, greedy_actions(model.layout))
    return policy_for(model, fallbacks_at(model.layout))


def baselines_for(model: Model) -> list[str]:
    """The names of those that mean something there."""
    return ["random"] if model.system.idle is None else list(BASELINES)


def _without_idling(name: str, model: Model) -> Policy:
    """Each allowed action is as likely as the others."""
    if name not in baselines_for(model):
        raise ValueError(
            f"the baseline {name!r} means nothing in a system with no idle action; use 'random'"
        )
    masks = model.layout.masks
    return policy_for(model, masks / masks.sum(axis=-1, keepdims=True))


def greedy_actions(layout: Layout) -> Ints:
    """The last action that each observation allows. It idles only where it must."""
    return _last_allowed(layout.masks, layout.idle)


def _last_allowed(masks: Bools, idle: int | None) -> Ints:
    if idle:
        is_update = masks & (np.arange(masks.shape[-1]) != idle)
        return np.where(is_update.any(axis=-1), _last_allowed(is_update, None), idle)
    steps_from_the_end = np.flip(masks, axis=-1).argmax(axis=-1)
    return np.asarray(masks.shape[-1] - 1 - steps_from_the_end)


def _random_probabilities(model: Model) -> Floats:
    """Each state updates as often as its own slots can afford under every budget.

    Of several allowed updates, each is as likely as the others.
    """
    system = model.system
    idle = system.idle
    is_update = np.arange(len(system.actions)) != idle
    allowed_updates = model.layout.masks.reshape(-1, *model.layout.possible.shape) * is_update
    which_update = allowed_updates / allowed_updates.sum(axis=-1, keepdims=True).clip(1)

    p_update = allowed_updates.any(axis=-1).astype(np.float64)
    for spends, rate in zip(system.spends[:, model._examples], system.rates, strict=True):
        spare = rate - spends[:, idle]
        extra_spend = (which_update * spends).sum(axis=-1) - spends[:, idle]
        affordable = np.divide(
            spare, extra_spend, out=np.ones(p_update.shape), where=extra_spend > 0
        )
        p_update = np.minimum(p_update, affordable.clip(0))

    probabilities = which_update * p_update[..., None]
    probabilities[..., idle] = 1 - p_update
    return np.asarray(probabilities)


class Uniform(NumberedController):
    """Updates at even intervals: each budget has a counter that gains its rate in every slot.

    An update goes out once the counters can pay for it. That is the greedy policy on a steadily
    refilled bucket which the environment cannot see. A counter has room for two updates, so it
    loses nothing unless something else holds an update back. Rates are rounded as for steady
    refill. The controller's nodes number the counters' levels.

    Attributes:
        allowed: The greedy policy, which shows what the environment allows.
        applies: By system state and budget, whether it applies.
        counters: One steady `Bucket` for each budget.
    """

    def __init__(self, model: Model) -> None:
        self.allowed = policy_for(model, greedy_actions(model.layout))
        self.applies = model.system.applies.T[model._examples]
        self.counters = _counters(model.system)
        by_counter = replace(model, buckets=self.counters).layout.prices
        self._spends = by_counter.transpose(1, 2, 0)  # by system state, action and counter
        self._refills = np.array([counter.increment for counter in self.counters], np.int64)
        self._capacities = np.array([counter.capacity for counter in self.counters], np.int64)
        self._spare_draws = len(self.counters)  # as if they were buckets, so that seeds repeat
        n_nodes = math.prod(counter.capacity + 1 for counter in self.counters)
        super().__init__(model.layout, origin_of(model), n_nodes)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Ints] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
        action_masks: ArrayLike | None = None,
    ) -> tuple[Ints, tuple[Ints]]:
        """As from a recurrent Stable-Baselines3 model: pass the returned state back in."""
        indices = self._index(observation)
        credits = np.zeros((*indices.shape, len(self.counters)), np.int64)
        if state is not None:
            (credits,) = state
        if episode_start is not None:
            is_start = np.asarray(episode_start, np.bool_).reshape(*credits.shape[:-1], 1)
            credits = np.where(is_start, 0, credits)

        masks = self._masks[indices]
        if action_masks is not None:
            masks = masks & np.asarray(action_masks, np.bool_).reshape(masks.shape)
        actions, credits = self._spend(credits, indices % len(self.applies), masks)
        return actions, (credits,)

    def extend(self, model: Model) -> Model:
        """The model with the counters as further buckets. Its greedy policy is this one."""
        self.check_fits(model.layout)
        return replace(model, buckets=model.buckets + self.counters)

    @property
    def _masks(self) -> Bools:
        return self.layout.masks.reshape(self.layout.size, -1)

    def _move(self, nodes: Ints, observations: Ints) -> tuple[Floats, Ints]:
        n_levels = self._capacities + 1
        strides = np.array([n_levels[k + 1 :].prod() for k in range(n_levels.size)], np.int64)
        credits = nodes[:, None] // strides % n_levels
        system_states = observations % len(self.applies)
        actions, credits = self._spend(credits, system_states, self._masks[observations])
        return np.eye(len(self.layout.actions))[actions], credits @ strides

    def _arrays(self) -> tuple[Floats, Ints]:
        """It acts alike wherever the masks, the spends and the refills are alike."""
        check_size(self._n_nodes * self.layout.size)
        n_system_states = len(self.applies)
        _, patterns = equal_rows(
            np.hstack([self.applies, self._spends.reshape(n_system_states, -1)])
        )
        patterns = np.resize(patterns, self.layout.size)
        examples, groups = equal_rows(np.column_stack([patterns, self._masks]))

        nodes = np.arange(self._n_nodes)
        probabilities, next_nodes = self._move(
            nodes.repeat(examples.size), np.tile(examples, nodes.size)
        )
        rows = np.add.outer(nodes * examples.size, groups).ravel()
        return probabilities.take(rows, axis=0), next_nodes.take(rows)

    def _spend(self, credits: Ints, system_states: Ints, masks: Bools) -> tuple[Ints, Ints]:
        """The last action that the masks and the counters allow, and the counters after it."""
        spends = self._spends[system_states]
        is_allowed = masks & (credits[..., None, :] >= spends).all(axis=-1)
        is_allowed[..., self.layout.idle] = True
        actions = _last_allowed(is_allowed, self.layout.idle)
        refills = self._refills * self.applies[system_states]
        spent = self._spends[system_states, actions]
        return actions, next_level(credits, spent, refills, self._capacities)


def _counters(system: System) -> tuple[Bucket, ...]:
    dearest = np.maximum(system.spends.max(axis=(1, 2)), system.rates).clip(1)
    sizes = [2 * math.ceil(spend) for spend in dearest]
    try:
        return tuple(bucket_for(system, k, size, "steady") for k, size in enumerate(sizes))
    except ValueError as error:
        reason, _, _ = str(error).partition(";")  # the advice after it is about b_max
        raise ValueError(f"the counters of uniform work as buckets do, but {reason}") from None
