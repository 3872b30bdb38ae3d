"""A baseline by name, for one sensor or for a fleet."""

from typing import Any

from token_envs.fleets.model import Fleet

from ..policies.baselines import Uniform, simple_policy
from ..policies.fleets import FleetPolicy
from ..policies.policy import Policy
from ..support.stacks import problem_of
from .fleets.baselines import fleet_baseline


def baseline(name: str, env: Any) -> Policy | Uniform | FleetPolicy:
    """A baseline for `env`. Like every policy, it is held to the buckets if there are any.

    Args:
        name: "never", "greedy" (whenever allowed), "random" (with the rate of the budget that
            applies; the least, if several do) or "uniform" (evenly spaced at each budget's rate).
            Of several updates, "random" draws any that is allowed, and the others take the last.
            For a fleet: "round_robin", "random", "oldest_first" (which is its "greedy"),
            "max_weight", "whittle" or "never".
        env: An environment.

    Returns:
        A `Policy`; for "uniform" an agent with counters that acts and is scored like one; or for
            a fleet a `FleetPolicy`.

    Raises:
        ValueError: If the name is unknown, `env` has no model, the model is too large, or
            "whittle" is asked of a sensor that is not indexable.
    """
    model = problem_of(env)
    return fleet_baseline(name, model) if isinstance(model, Fleet) else simple_policy(name, model)
