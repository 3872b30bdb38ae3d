"""Simple policies to measure against."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from token_envs import checks
from token_envs.arrays import Ints
from token_envs.buckets import Bucket, next_level
from token_envs.model import Model

from ..support.limits import check_size
from ..support.stacks import model_of
from .policy import Policy, policy_for

BASELINES = {
    "never": "does not update",
    "greedy": "updates whenever it is allowed to",
    "random": "updates with the rate of the budget that applies",
    "uniform": "spaces its updates evenly at each budget's rate",
}


def baseline(name: str, env: Any) -> "Policy | Uniform":
    """A baseline for `env`. Like every policy, it is held to the buckets if there are any.

    Args:
        name: "never", "greedy" (whenever allowed), "random" (with the rate of the budget that
            applies; the least, if several do) or "uniform" (evenly spaced at each budget's rate).
        env: An environment.

    Returns:
        A `Policy`, or for "uniform" an agent with counters that acts and is scored like one.

    Raises:
        ValueError: If the name is unknown, `env` has no model, or the model is too large.
    """
    checks.choice("baseline", name, BASELINES)
    model = model_of(env)
    check_size(model.layout.size)
    if name == "uniform":
        return Uniform(model)
    system = model.system
    rates = np.where(system.applies, system.rates[:, None], 1.0).min(axis=0, initial=1.0)
    chances = {"never": 0.0, "greedy": 1.0, "random": rates}[name]
    shape = (model.layout.size // system.size, system.size)
    return policy_for(model, np.broadcast_to(chances, shape))


class Uniform:
    """Each budget has a counter that gains its rate, and an update goes out when it reaches 1.

    That is the greedy policy on a steadily refilled bucket which the environment cannot see.
    A counter has room for two updates, so it loses nothing unless something else holds an
    update back. Rates are rounded as for steady refill.
    """

    def __init__(self, model: Model) -> None:
        self.allowed = policy_for(model, model.layout.allowed)
        self.applies = model.system.applies.T
        self.counters = tuple(
            Bucket.of(k, 2, rate, "steady") for k, rate in enumerate(model.system.rates)
        )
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
        applies = self.applies[self.allowed.index(observation) % len(self.applies)]
        rules = np.array([(c.unit, c.gain, c.capacity) for c in self.counters], np.int64)
        unit, gain, capacity = rules.reshape(-1, 3).T
        credits = np.zeros(applies.shape, np.int64) if state is None else state[0]
        if episode_start is not None:
            credits = credits * ~np.asarray(episode_start, np.bool_).reshape(*credits.shape[:-1], 1)
        due = ((credits >= unit) | ~applies).all(axis=-1)
        actions = np.asarray(due * self.allowed.predict(observation, action_masks=action_masks)[0])
        spent = unit * applies * actions[..., None]
        return actions, (next_level(credits, spent, gain * applies, capacity),)

    def extend(self, model: Model) -> Model:
        """The model with the counters in its state. The policy is greedy there."""
        self.allowed.check_fits(model.layout)
        return replace(model, buckets=model.buckets + self.counters)
