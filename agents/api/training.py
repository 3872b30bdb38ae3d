"""Train a learner on an environment."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from token_envs import checks
from token_envs.arrays import Bools, Env
from token_envs.fleets.layout import FleetLayout
from token_envs.model import Model

from ..adapters.tabulating.tabulation import tabulate
from ..fleets.learning.training import fleet_training
from ..learning.continuing import as_ours
from ..learning.environments import holding, layout_of
from ..learning.registry import LEARNERS, step_count
from ..learning.training import sensor_training
from ..planning.markov.mdp import Mdp
from ..planning.partial.merging import as_controller, by_observation, merged
from ..policies.controller import MAX_SAVED_PAIRS, TabulatedController
from ..policies.fleets.schedules import FleetPolicy
from ..policies.policy import Policy
from ..policies.windowed import WindowController
from ..support.progress import is_shown, progress_bar

PROGRESS_MARKS = 20


def train(
    name: str,
    env: Env,
    steps: int | None = None,
    seed: int = 0,
    *,
    progress: bool | None = None,
    **settings: float,
) -> Policy | WindowController | FleetPolicy:
    """Train a learner, and return its last policy.

    Args:
        name: "model_based", "q_learning" or "ppo"; or for one sensor, "psrl" or "ucrl2".
        env: An environment. With `b_max=None` the learner keeps the budgets itself, and its policy
            is randomised. On a fleet, each learner has a form that shares what its sensors learn.
        steps: The most environment steps to take: by default 1e4 for "model_based", 1e5 for
            "psrl" and "ucrl2", else 1e6.
        seed: The same seed gives the same policy.
        progress: Show a progress bar. By default, only in a terminal.
        **settings: Fields of the learner's `Settings`. With `window=4`, "q_learning" and "ppo" act
            on their last four observations.

    Returns:
        The policy after the last step, never one picked by its score. With a window above 1 it is
            a `Controller`.

    Raises:
        ValueError: If a name or a setting is unknown or out of range, or `env` does not suit.
        ModuleNotFoundError: If "ppo" is asked for without the `ppo` extra.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import evaluate, train
        >>> env = gym.make("token_envs:TokenAoII-v0")
        >>> policy = train("model_based", env, steps=5000, seed=0)
        >>> evaluate(env, policy).gap < 0.02
        True
    """
    checks.choice("learner", name, LEARNERS)
    steps = LEARNERS[name] if steps is None else step_count(steps)
    # Stopping for the progress bar does not change what is learned.
    stops = PROGRESS_MARKS if is_shown(progress) else 1
    checkpoints = sorted({math.ceil(steps * stop / stops) for stop in range(1, stops + 1)})
    policies = training(name, env, checkpoints, seed, **settings)
    with holding(name, env), progress_bar(f"training {name}", steps, progress) as report:
        for checkpoint in checkpoints:
            policy = next(policies)
            report(checkpoint)
    return policy


def training(
    name: str, env: Env, checkpoints: Sequence[int], seed: int, **settings: float
) -> Iterator[Policy | WindowController | FleetPolicy]:
    """One policy for each checkpoint, trained on at most that many steps."""
    checks.choice("learner", name, LEARNERS)
    env = as_ours(env)
    if isinstance(layout_of(env), FleetLayout):
        return fleet_training(name, env, checkpoints, seed, settings)
    policies = sensor_training(name, env, checkpoints, seed, settings)
    model = getattr(env.unwrapped, "model", None)
    if not isinstance(model, Model):
        return policies
    reachable = Mdp(model).shown_reachable  # for reading the policy. The learner never sees it
    return (_to_be_read(policy, model, reachable) for policy in policies)


def _to_be_read(
    policy: Policy | WindowController, model: Model, reachable: Bools
) -> Policy | WindowController:
    if isinstance(policy, Policy):
        return policy._within(reachable)
    policy._tabulate = partial(_small_table, replace(model, parameters={}))  # those may not pickle
    return policy


def _small_table(model: Model, controller: WindowController) -> TabulatedController:
    """Few nodes of a random network act just alike, so merging cannot make that one fit."""
    table = by_observation(tabulate(model, controller).controller, model.view)
    is_random = table.probabilities.max(axis=1).min() < 1
    if is_random and table.n_nodes * table.n_states > MAX_SAVED_PAIRS:
        raise ValueError(
            f"the controller has {table.n_nodes:,} memories for each of {table.n_states:,} "
            f"observations; the limit for a table is {MAX_SAVED_PAIRS:,} pairs. Lower window"
        )
    return as_controller(merged(table), model.layout, controller.origin)
