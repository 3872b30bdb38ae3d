"""An environment that replays a sensor's log.

Here a *level* is a quantised reading. The bucket's content is called its credits.
"""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import checks
from .actions import check_strict, read_action
from .arrays import Bools, Info, Ints, Observation
from .buckets import MAX_SIZE, REFILLS, Bucket, next_level
from .layout import OBSERVATIONS, Layout
from .options import checked_options
from .rendering import METADATA, Frame, Viewer

MAX_LEVELS = 64
MAX_AGE = 10_000


def next_age(age: int, level: int, held: int, delta_max: int) -> int:
    """The age of incorrect information: 0 if the receiver holds the true level, or else age + 1."""
    is_wrong = level != held
    return min(age + 1, delta_max) * is_wrong


@dataclass(frozen=True)
class Link:
    """The radio's budget and its chance of delivery, and the age at which counting stops.

    Attributes:
        alpha: Updates allowed per slot.
        p_s: Probability that an update is delivered.
        b_max: Tokens that the bucket holds.
        refill: "steady" or "random".
        delta_max: The greatest age.
    """

    alpha: float
    p_s: float
    b_max: int
    refill: str
    delta_max: int

    def __post_init__(self) -> None:
        checks.probability("alpha", self.alpha, zero=False)
        checks.probability("p_s", self.p_s, zero=False)
        checks.integer("b_max", self.b_max, 1, MAX_SIZE)
        checks.choice("refill", self.refill, REFILLS)
        checks.integer("delta_max", self.delta_max, 1, MAX_AGE)

    @property
    def bucket(self) -> Bucket:
        """The bucket that enforces the budget."""
        return Bucket.of(0, self.b_max, self.alpha, self.refill)

    def layout(self, levels: int | None = None) -> Layout:
        """The bucket and the age, with the true and the held level between them if asked."""
        bucket = self.bucket
        fields = {bucket.field: range(bucket.capacity + 1)}
        system_states = self.delta_max + 1
        if levels is not None:
            fields["level"] = range(levels)
            fields["held"] = range(levels)
            system_states *= levels**2
        fields["age"] = range(self.delta_max + 1)
        everywhere = np.ones(system_states, np.bool_)
        return Layout.plain(fields, (bucket.unit,), everywhere[None], everywhere, "age")


class ReplayEnv(gym.Env[Observation, Any]):
    """`LogReplay-v0`: the AoII problem, with a log in place of the Markov source.

    The receiver starts out right, and holds the last level delivered. An update carries its
    slot's level and, with probability `p_s`, is held from the next slot. Actions, rewards and
    info are those of `TokenEnv`. An episode is truncated at the end of its stretch of the log.
    There is no model behind it, so there is no oracle.

    **Arguments.**

    - `levels`: the log, one integer from 0 to 63 per slot.
    - `alpha`, `p_s`, `b_max`, `refill`, `delta_max`, `observation`, `strict`, `render_mode`: as
      for `TokenAoII-v0`, but refill is steady and `delta_max` is 60 by default.
    - `n_levels`: if given, observations are `[bucket, level, held, age]`, not `[bucket, age]`.
    - `episode`: slots per episode, from a random start. By default, the whole log.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("token_envs:LogReplay-v0", levels=[0, 1, 1, 1], alpha=1.0, p_s=1.0)
        >>> _ = env.reset(seed=0)
        >>> [int(env.step(action)[0][-1]) for action in (0, 0, 1)]  # the ages
        [1, 2, 0]
    """

    metadata = METADATA

    def __init__(
        self,
        levels: ArrayLike,
        *,
        alpha: float = 0.1,
        p_s: float = 0.8,
        b_max: int = 5,
        refill: str = "steady",
        delta_max: int = 60,
        n_levels: int | None = None,
        episode: int | None = None,
        observation: str = "discrete",
        strict: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.levels = _read_levels(levels, n_levels)
        self.link = Link(alpha, p_s, b_max, refill, delta_max)
        self.layout = self.link.layout(n_levels)
        self.episode = self.levels.size - 1
        if episode is not None:
            self.episode = checks.integer("episode", episode, 1, self.episode)
        self.strict = check_strict(strict)
        self.render_mode = render_mode
        self._scaled = checks.choice("observation", observation, OBSERVATIONS) == "scaled"
        self.observation_space = self.layout.space(observation)
        self.action_space = gym.spaces.Discrete(2)
        self._viewer = None if render_mode is None else Viewer(self.layout, render_mode)

        self._bucket = self.link.bucket
        self._shows_levels = n_levels is not None
        self._slot = 0
        self._last_slot = 0
        self._credits = 0
        self._held = 0
        self._age = 0

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        checked_options(options, known=[])  # the log decides the state
        super().reset(seed=seed)
        self._slot = int(self.np_random.integers(self.levels.size - self.episode))
        self._last_slot = self._slot + self.episode
        self._credits = 0
        self._held = self._level
        self._age = 0
        if self._viewer:
            self._viewer.begin(self._true_values())
        return self._observation(), self._info(updated=False, invalid=False)

    def step(self, action: object) -> tuple[Observation, float, bool, bool, Info]:
        if self._slot == self._last_slot:
            raise gym.error.ResetNeeded("the episode has ended; call reset()")
        bucket = self._bucket
        requested = read_action(action)
        updated = bool(requested) and self._has_token
        invalid = requested != updated
        if invalid and self.strict:
            raise self.layout.masked_error(requested, self._true_values())

        reward = 0.0 - self._age
        if updated and self.np_random.random() < self.link.p_s:
            self._held = self._level
        spent = bucket.unit * updated
        refill = bucket.increment * (self.np_random.random() < bucket.chance)
        self._credits = next_level(self._credits, spent, refill, bucket.capacity)
        self._slot += 1
        self._age = next_age(self._age, self._level, self._held, self.link.delta_max)

        if self._viewer:
            self._viewer.record(updated, self._true_values())
        truncated = self._slot == self._last_slot
        return self._observation(), reward, False, truncated, self._info(updated, invalid)

    def action_masks(self) -> Bools:
        """Which actions are allowed now, in the form that MaskablePPO asks for."""
        return np.array([True, self._has_token])

    def render(self) -> Frame | None:
        return self._viewer.draw() if self._viewer else None

    @property
    def _level(self) -> int:
        return self.levels.item(self._slot)

    @property
    def _has_token(self) -> bool:
        return self._credits >= self._bucket.unit

    def _true_values(self) -> Ints:
        if self._shows_levels:
            return np.array([self._credits, self._level, self._held, self._age], np.int64)
        return np.array([self._credits, self._age], np.int64)

    def _observation(self) -> Observation:
        if self._scaled:
            return self.layout.scale(self._true_values())
        return self._true_values()

    def _info(self, updated: bool, invalid: bool) -> Info:
        return {
            "action_mask": np.array([1, self._has_token], np.int8),
            "cost": np.array([updated], np.float64),
            "invalid_action": invalid,
            "held": self._held,
        }


def _read_levels(levels: ArrayLike, n_levels: int | None) -> NDArray[np.uint8]:
    count = MAX_LEVELS
    if n_levels is not None:
        count = checks.integer("n_levels", n_levels, 2, MAX_LEVELS)
    log = np.asarray(levels)
    if log.ndim != 1 or log.size < 2 or not np.isin(log, range(count)).all():
        raise ValueError(f"levels must be two or more integers from 0 to {count - 1}, got {log}")
    return log.astype(np.uint8)
