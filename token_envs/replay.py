"""An environment that replays a sensor's log."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .actions import check_strict, read_action
from .arrays import Bools, Ints
from .buckets import MAX_SIZE, REFILLS, Bucket, next_level
from .layout import OBSERVATIONS, Layout
from .rendering import METADATA, Viewer

MAX_LEVELS = 64
MAX_AGE = 10_000


def next_age(age: int, level: int, held: int, delta_max: int) -> int:
    """The age of incorrect information in a slot, given the age in the slot before."""
    return min(age + 1, delta_max) * (level != held)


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
        return Bucket.of(0, self.b_max, self.alpha, self.refill)

    def layout(self, levels: int | None = None) -> Layout:
        """The bucket and the age, with the true and the held level between them if asked."""
        bucket = self.bucket
        both = {} if levels is None else {"level": range(levels), "held": range(levels)}
        fields = {
            bucket.field: range(bucket.capacity + 1),
            **both,
            "age": range(self.delta_max + 1),
        }
        everywhere = np.ones((1, (levels or 1) ** 2 * (self.delta_max + 1)), np.bool_)
        return Layout.plain(fields, (bucket.unit,), everywhere, everywhere[0], "age")


class ReplayEnv(gym.Env[Any, Any]):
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
        count = (
            MAX_LEVELS if n_levels is None else checks.integer("n_levels", n_levels, 2, MAX_LEVELS)
        )
        log = np.asarray(levels)
        if log.ndim != 1 or log.size < 2 or not np.isin(log, range(count)).all():
            raise ValueError(
                f"levels must be two or more integers from 0 to {count - 1}, got {log}"
            )
        self.levels = log.astype(np.uint8)
        self.link = Link(alpha, p_s, b_max, refill, delta_max)
        self.layout = self.link.layout(n_levels)
        steps = log.size - 1
        self.episode = steps if episode is None else checks.integer("episode", episode, 1, steps)
        self.strict, self.render_mode = check_strict(strict), render_mode
        self._scaled = checks.choice("observation", observation, OBSERVATIONS) == "scaled"
        self.observation_space = self.layout.space(observation)
        self.action_space = gym.spaces.Discrete(2)
        self._viewer = None if render_mode is None else Viewer(self.layout, render_mode)
        self._bucket, self._full = self.link.bucket, n_levels is not None
        self._slot = self._end = self._credits = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._slot = int(self.np_random.integers(self.levels.size - self.episode))
        self._end = self._slot + self.episode
        self._credits, self._held, self._age = 0, self.levels.item(self._slot), 0
        observation, info = self._observe(update=False, invalid=False)
        if self._viewer:
            self._viewer.begin(observation)
        return self._shown(observation), info

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._slot == self._end:
            raise gym.error.ResetNeeded("the episode has ended; call reset()")
        bucket, wanted, reward = self._bucket, read_action(action), 0.0 - self._age
        update = bool(wanted) and self._credits >= bucket.unit
        if self.strict and wanted and not update:
            raise self.layout.masked_error(wanted, self._observe(False, False)[0])
        if update and self.np_random.random() < self.link.p_s:
            self._held = self.levels.item(self._slot)
        gained = bucket.gain * (self.np_random.random() < bucket.chance)
        self._credits = next_level(self._credits, bucket.unit * update, gained, bucket.capacity)
        self._slot += 1
        self._age = next_age(
            self._age, self.levels.item(self._slot), self._held, self.link.delta_max
        )

        observation, info = self._observe(update, invalid=wanted != update)
        if self._viewer:
            self._viewer.record(update, observation)
        return self._shown(observation), reward, False, self._slot == self._end, info

    def action_masks(self) -> Bools:
        return np.array([True, self._credits >= self._bucket.unit])

    def render(self) -> Any:
        return self._viewer.draw() if self._viewer else None

    def _shown(self, observation: Ints) -> Any:
        return self.layout.scale(observation) if self._scaled else observation

    def _observe(self, update: bool, invalid: bool) -> tuple[Ints, dict[str, Any]]:
        both = [self.levels.item(self._slot), self._held] if self._full else []
        return np.array([self._credits, *both, self._age], np.int64), {
            "action_mask": np.array([1, self._credits >= self._bucket.unit], np.int8),
            "cost": np.array([update], np.float64),
            "invalid_action": invalid,
            "held": self._held,
        }
