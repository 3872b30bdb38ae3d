"""The model of an environment that has a table, with any `TokenBucket` around it.

A *path* is the layers of one copy of an environment, from the outside in.
"""

import copy
import inspect
from collections import deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import TimeLimit

from .. import checks
from ..actions import IDLE
from ..arrays import Env, Parameters
from ..buckets import MAX_SIZE, Bucket
from ..hooks import Hookable
from ..model import NUMBER, Model, Sizes
from ..problem import Problem
from ..system import Budget, System
from ..tables import Idle
from ..wrappers.rationing import Rationing
from ..wrappers.token_bucket import AnyTokenBucket
from .grids import map_of, names_of_actions
from .steering import Steering, are_alike, copy_of
from .systems import World, rationed_system, system_of
from .table import Listing, has_table, listing_of, table_of
from .trial import try_out

REMEMBERED = 8  # tables, and models of each
UNCOMPARED = frozenset({"P", "spec", "render_mode", "_np_random", "_np_random_seed"})
# Wrappers of Gymnasium and Stable-Baselines3 that leave each step's action and ending alone.
PASSING = frozenset(
    {
        "FrameStackObservation",
        "HumanRendering",
        "Monitor",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
    }
)


@dataclass(frozen=True, eq=False, kw_only=True)
class TableModel(Model):
    """It has no buckets of its own. That of a `TokenBucket` is part of its system.

    Attributes:
        world: The environment inside.
        steering: How to put that in a state.
        time_limit: That of its episodes, if any.
        rule: The `TokenBucket`'s, if any.
    """

    world: World
    steering: Steering
    time_limit: int | None
    rule: Rationing | None

    def resized(self, b_max: Sizes) -> "Model":
        """As for any model."""
        if self.rule is None:
            return self
        rule = self.rule
        if b_max is not None:
            size = checks.integer("b_max", b_max, max(*rule.spends, 1), MAX_SIZE)
            rule = replace(rule, bucket=Bucket.of(0, size, rule.rate, rule.refill))
        system = rationed_system(self.world, self.time_limit, rule, limited=b_max is not None)
        return replace(
            self, system=system, rule=rule, parameters=self.parameters | {"b_max": b_max}
        )

    def __deepcopy__(self, memo: object) -> "TableModel":
        """Nothing changes it, so the copies of an environment share it."""
        return self


def from_gymnasium(env: Env, budgets: Sequence[Budget] = (), idle: Idle = None) -> System:
    """The system of an environment that has a table `P`, as Gymnasium's toy-text ones do.

    Its one field is the "state". Its cost is minus the mean reward, and a terminating move leads to
    the start. A copy of the environment is stepped first, to see that it does as its table says.

    Args:
        env: The environment. Its wrappers are no part of the system, except for a `TokenBucket`.
        budgets: Any number of `Budget`s.
        idle: As for `System`. By default no action idles; but if a budget does not say what each
            action spends, action 0 does.

    Returns:
        The `System`, for `register`. An environment of it restarts within the step, and keeps its
            tokens. With a horizon or a discount, the oracles stop at the first restart.

    Raises:
        ValueError: If `env` has no table, or does what its table does not say.

    Examples:
        A walk along the cliff, with one step in two paid for and the others going down:

        >>> import gymnasium as gym
        >>> from token_envs import Budget, from_gymnasium
        >>> system = from_gymnasium(gym.make("CliffWalking-v1"), [Budget(0.5)], idle=2)
        >>> system.size, system.actions
        (48, ('up', 'right', 'down', 'left'))
    """
    if not isinstance(env, gym.Env):
        raise ValueError(f"expected a single Gymnasium environment, got {env!r}")
    model = problem_under(path_of(env))
    if not isinstance(model, TableModel):
        raise ValueError(f"{env} has a model of its own already, in env.unwrapped.model")
    if model.rule is not None:
        if budgets or idle is not None:
            raise ValueError(
                "a TokenBucket has its own budget and idle action; add them without it"
            )
        return model.system
    is_list = isinstance(budgets, Sequence)  # or else `System` refuses it
    if idle is None and is_list and any(getattr(each, "spends", 0) is None for each in budgets):
        idle = IDLE
    return system_of(model.world, model.time_limit, budgets, idle)


def path_of(env: Any) -> list[Any]:
    """That of a single environment, or of a native batch."""
    inner = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    return [env, *path_of(env.env)] if inner else [env]


def problem_under(path: Sequence[Any]) -> Problem:
    """The model of a path's base, or of its product with a `TokenBucket` further out."""
    base = path[-1].unwrapped if isinstance(path[-1], gym.Wrapper) else path[-1]
    rule = _rule_in(path)
    if has_table(base):
        return _known(base).model(base.spec, time_limit_in(path), rule)

    problem = getattr(base, "model", None)
    if not isinstance(problem, Problem):
        advice = ""
        if isinstance(base, gym.Env | gym.vector.VectorEnv):
            advice = (
                f". {type(base).__name__} has no table P, so there is nothing exact to say of it. "
                "You can still put a TokenBucket around it, train on it with any library, and "
                "sample its return, as Stable-Baselines3's evaluate_policy does"
            )
        raise ValueError(
            "expected an environment with a known model, such as gym.make('TokenAoII-v0') or "
            f"gym.make('FrozenLake-v1'), got {path[0]!r}{advice}"
        )
    if rule is not None:
        raise ValueError(
            "the oracles take a TokenBucket only around an environment with a table P; give this "
            "one's System a further Budget instead"
        )
    return problem


def time_limit_in(path: Sequence[Any]) -> int | None:
    """The steps after which a `TimeLimit` ends an episode, if there is one."""
    # Its `spec` would be None unless `gym.make` built the base.
    limits = [int(layer._max_episode_steps) for layer in path if isinstance(layer, TimeLimit)]
    return min(limits, default=None)


def _rule_in(path: Sequence[Any]) -> Rationing | None:
    depth = next((i for i, layer in enumerate(path) if isinstance(layer, AnyTokenBucket)), None)
    if depth is None:
        return None
    for layer in path[depth + 1 : -1]:
        if not passes_actions_on(layer):
            raise ValueError(
                f"{type(layer).__name__} lies inside a TokenBucket, and may change what the bucket "
                "pays for, so their model is unknown; put it outside the TokenBucket"
            )
    rule: Rationing = path[depth]._rule
    return rule


def passes_actions_on(layer: Any) -> bool:
    """Whether it is known to take one step for each action, with that action and its ending."""
    cls = type(layer)
    is_librarys = cls.step.__module__.startswith(("gymnasium.", "stable_baselines3."))
    kinds = gym.ObservationWrapper | gym.RewardWrapper | SyncVectorEnv | AsyncVectorEnv
    is_known = is_librarys and (isinstance(layer, kinds) or cls.__name__ in PASSING)
    return is_known or isinstance(layer, Hookable)


@dataclass(eq=False)
class _Known:
    """A table that has been tried out. It stands for any environment that is just like its own."""

    listing: Listing
    settings: Parameters
    varying: frozenset[str]
    world: World
    steering: Steering
    models: dict[Hashable, TableModel] = field(default_factory=dict)

    def describes(self, listing: Listing, settings: Parameters) -> bool:
        names = (settings.keys() | self.settings.keys()) - self.varying
        is_alike = all(are_alike(settings.get(name), self.settings.get(name)) for name in names)
        try:
            return is_alike and listing == self.listing
        except ValueError:  # its outcomes hold arrays
            return False

    def model(self, spec: Any, time_limit: int | None, rule: Rationing | None) -> TableModel:
        env_id, parameters = (None, {}) if spec is None else (spec.id, spec.kwargs)
        key = env_id, repr(parameters), time_limit, rule
        model = self.models.get(key)
        if model is None:
            model = TableModel(
                system=rationed_system(self.world, time_limit, rule, limited=True)
                if rule
                else system_of(self.world, time_limit),
                env_id=env_id,
                parameters=copy.copy(parameters) | (rule.arguments if rule else {}),
                observation="discrete" if rule else NUMBER,
                world=self.world,
                steering=self.steering,
                time_limit=time_limit,
                rule=rule,
            )
            self.models = dict([*self.models.items(), (key, model)][-REMEMBERED:])
        return model


_KNOWN = deque[_Known](maxlen=REMEMBERED)


def _known(env: Env) -> _Known:
    """The table is read each time, since a user may have changed it."""
    listing = listing_of(env)
    settings = _settings_of(env)
    for known in tuple(_KNOWN):
        if known.describes(listing, settings):
            return known
    table, steering, varying = try_out(env, table_of(listing))
    cells = map_of(env, table.size)
    world = World(table, names_of_actions(env, table, cells), cells)
    known = _Known(listing, _settings_of(copy_of(env)), varying, world, steering)
    _KNOWN.appendleft(known)
    return known


def _settings_of(env: Env) -> Parameters:
    """All that may decide what it does, besides its table."""
    settings: Parameters = {}
    for owner in (*reversed(inspect.getmro(type(env))), env):
        settings |= vars(owner)
    kept = {name for name in settings if not name.startswith("__")} - UNCOMPARED
    return {name: settings[name] for name in kept} | {"__class__": type(env)}
