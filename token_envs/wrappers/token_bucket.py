"""Ration the actions of any environment with a token bucket."""

from collections import deque
from collections.abc import Sequence
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from ..arrays import Array, Bools, Env, Envs, Info, Ints, Masks
from ..buckets import next_level
from .observations import Extender
from .rationing import Rationing

OWN_STREAM = (0x70CE,)  # sets the refills apart from all else that follows from the same seed
# Uniform numbers for the refills are drawn in blocks, which is faster and gives the same sequence.
DRAWS_AT_ONCE = 64


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=OWN_STREAM))


class _AlsoForBatches:
    """Given a vector environment, the class makes the vector wrapper instead."""

    def __new__(cls, env: Env | Envs | None = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(env, VectorEnv):
            return VectorTokenBucket(env, *args, **kwargs)
        return super().__new__(cls)


class TokenBucket(_AlsoForBatches, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Actions cost tokens, which arrive at a fixed rate. Each reset empties the bucket.

    **Observation.** The bucket's level comes first, then under "hold" the held action, and then the
    inner observation. A number or a vector stays one vector. A `Dict` gains the keys "tokens" and
    "held", and anything else goes beside those under "observation". Under steady refill at rate m/n
    the level counts "credits", n to a token.

    **Info.** `action_mask` is int8, and is also in `action_masks()`. `invalid_action` says whether
    the action was replaced, and `spent` is the tokens that the step took.

    Args:
        env: Any environment with `Discrete` actions. A vector one gets a `VectorTokenBucket`.
        rate: The tokens that arrive per step. They can be spent from the next step on.
        b_max: The tokens that the bucket holds.
        idle: The action that is free, and replaces one that cannot be paid for. With "hold" that
            is the last action taken, so only a change spends; an episode begins holding the first.
        refill: "random" or "steady". The draws come from a generator of the wrapper's own.
        spends: The tokens that each action takes, as whole numbers. By default, 1.

    Raises:
        ValueError: If the actions are not discrete, or an argument is out of range.

    Examples:
        >>> import gymnasium as gym
        >>> from token_envs.wrappers import TokenBucket
        >>> env = TokenBucket(gym.make("CliffWalking-v1"), rate=1.0, idle="hold")
        >>> observation, info = env.reset(seed=0)
        >>> observation, info["action_mask"]  # no token, action 0 is held, and the state is 36
        (array([ 0,  0, 36]), array([1, 0, 0, 0], dtype=int8))
        >>> env.step(1)[0]  # it cannot turn right yet, and so goes up
        array([ 1,  0, 24])
    """

    def __init__(
        self,
        env: Env,
        rate: float = 0.2,
        b_max: int = 5,
        idle: int | str = 0,
        refill: str = "random",
        spends: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise ValueError(f"expected a Gymnasium environment, single or vector, got {env!r}")
        rule = self._rule = Rationing.of(env.action_space, rate, b_max, idle, refill, spends)
        self._first_action = int(env.action_space.start)  # type: ignore[attr-defined]
        arguments = rule.arguments  # plain numbers, so that the spec is valid JSON
        if not rule.holds:
            arguments["idle"] += self._first_action
        RecordConstructorArgs.__init__(self, **arguments)
        gym.Wrapper.__init__(self, env)
        self._extender = Extender(env.observation_space, rule.fields)
        self.observation_space = self._extender.space

        self._has_inner_masks = env.has_wrapper_attr("action_masks")
        self._numbers = {self._first_action + n: n for n in range(len(rule.spends))}
        self._capacity = rule.bucket.capacity
        self._dearest = max(rule.spends) * rule.bucket.unit
        self._masks: dict[tuple[int, int], Masks] = {}  # by level, up to the dearest, and held
        self._generator = _generator(None)
        self._draws = deque[float]()  # what is left of the current block
        self._level = 0
        self._held = rule.first_held
        self._is_placed = False

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        self._is_placed = False
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            self._generator = _generator(seed)
            self._draws.clear()
        if not self._is_placed:
            self._level = 0
            self._held = self._rule.first_held
        info = {**info, "action_mask": self._mask(), "invalid_action": False, "spent": 0}
        return self._extender.single(observation, self._level, self._held), info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, Info]:
        rule = self._rule
        bucket = rule.bucket
        try:
            taken = self._numbers[action.item() if type(action) is np.ndarray else action]
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"action must be in {self.action_space}, got {action!r}") from None
        spent = 0 if taken == self._held else rule.spends[taken]
        invalid = spent * bucket.unit > self._level
        if invalid:
            taken = self._held
            spent = 0

        self._is_placed = False
        observation, reward, terminated, truncated, info = self.env.step(taken + self._first_action)
        if not self._is_placed:
            if not self._draws:
                self._draws.extend(self._generator.random(DRAWS_AT_ONCE).tolist())
            is_refilled = self._draws.popleft() < bucket.chance
            refill = bucket.base + bucket.increment * is_refilled
            self._level = next_level(self._level, spent * bucket.unit, refill, self._capacity)
            if rule.holds:
                self._held = taken

        info = {**info, "action_mask": self._mask(), "invalid_action": invalid, "spent": spent}
        observation = self._extender.single(observation, self._level, self._held)
        return observation, reward, terminated, truncated, info

    def action_masks(self) -> Bools:
        """The actions that can be paid for, and that any `action_masks` further in allows."""
        return self._mask().astype(np.bool_)

    def _mask(self) -> Masks:
        level = self._level if self._level < self._dearest else self._dearest  # `min` is slower
        key = level, self._held
        mask = self._masks.get(key)
        if mask is None:
            prices = self._rule.prices(np.array(self._held))
            mask = self._masks[key] = (prices <= self._level).astype(np.int8)
        mask = mask.copy()
        if self._has_inner_masks:
            mask &= np.asarray(self.env.get_wrapper_attr("action_masks")(), np.bool_)
            mask[self._held] |= not mask.any()
        return mask

    def _contents(self, copy: int) -> tuple[int, int]:
        """The level and the held action."""
        return self._level, self._held

    def _place(self, copy: int, level: int, held: int) -> None:
        """Set those. If a step or a reset is under way, it leaves them so."""
        self._level = level
        self._held = held
        self._is_placed = True


class VectorTokenBucket(VectorWrapper):
    """`TokenBucket` for a vector environment, under any autoreset mode.

    With the same seeds, it does just what a batch of `TokenBucket`s does.

    Args:
        env: A Gymnasium vector environment whose copies have `Discrete` actions.
        rate: As for `TokenBucket`.
        b_max: As for `TokenBucket`.
        idle: As for `TokenBucket`.
        refill: As for `TokenBucket`.
        spends: As for `TokenBucket`.

    Raises:
        ValueError: As for `TokenBucket`.

    Examples:
        >>> import gymnasium as gym
        >>> from token_envs.wrappers import VectorTokenBucket
        >>> envs = VectorTokenBucket(gym.make_vec("CartPole-v1", 100), rate=0.3, idle="hold")
        >>> observations, info = envs.reset(seed=0)
        >>> observations.shape, info["action_mask"].shape
        ((100, 6), (100, 2))
    """

    def __init__(
        self,
        env: Envs,
        rate: float = 0.2,
        b_max: int = 5,
        idle: int | str = 0,
        refill: str = "random",
        spends: Sequence[int] | None = None,
    ) -> None:
        if not isinstance(env, VectorEnv):
            raise ValueError(f"expected a Gymnasium vector environment, got {env!r}")
        super().__init__(env)
        self._rule = Rationing.of(env.single_action_space, rate, b_max, idle, refill, spends)
        self._extender = Extender(env.single_observation_space, self._rule.fields)
        self.single_observation_space = self._extender.space
        self.observation_space = batch_space(self._extender.space, self.num_envs)

        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._generators = [_generator(None) for _ in range(self.num_envs)]
        self._levels = np.zeros(self.num_envs, np.int64)
        self._held = np.full(self.num_envs, self._rule.first_held)
        self._awaits_reset = np.zeros(self.num_envs, np.bool_)
        self._placed: dict[int, tuple[int, int]] = {}  # by copy

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        chosen = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, np.bool_)))
        self._placed = {}
        observations, info = self.env.reset(seed=seed, options=options)
        if seed is not None:
            seeds = seed if np.iterable(seed) else range(seed, seed + self.num_envs)
            for copy, each in enumerate(seeds):
                if chosen[copy] and each is not None:
                    self._generators[copy] = _generator(int(each))
        self._awaits_reset[chosen] = False
        self._restart(chosen)
        nothing = np.zeros(self.num_envs, np.int64)
        return self._observe(observations), self._info(info, nothing > 0, nothing)

    def step(self, actions: Any) -> tuple[Any, Array, Bools, Bools, Info]:
        bucket = self._rule.bucket
        space: Discrete = self.single_action_space  # type: ignore[assignment]
        requested = np.asarray(actions) - space.start
        if requested.shape != (self.num_envs,) or not np.isin(requested, range(space.n)).all():
            raise ValueError(f"actions must be {self.num_envs} values in {space}, got {actions!r}")
        requested = requested.astype(np.int64)
        steps = ~self._awaits_reset  # the others are only reset
        prices = self._rule.prices(self._held)[np.arange(self.num_envs), requested] * steps
        invalid = prices > self._levels
        taken = np.where(invalid, self._held, requested)
        prices[invalid] = 0

        self._placed = {}
        observations, rewards, terminated, truncated, info = self.env.step(taken + space.start)
        draws = np.ones(self.num_envs)
        draws[steps] = [self._generators[copy].random() for copy in np.flatnonzero(steps).tolist()]
        refills = bucket.base + bucket.increment * (draws < bucket.chance)
        self._levels = next_level(self._levels, prices, refills, bucket.capacity)
        if self._rule.holds:
            self._held = taken

        ended = terminated | truncated
        spent = prices // bucket.unit
        restarts = self._awaits_reset
        if self._mode is AutoresetMode.SAME_STEP and ended.any():
            restarts = ended
            info = self._with_finals(info, ended, invalid, spent)
            invalid, spent = invalid & ~ended, spent * ~ended
        self._restart(restarts)
        self._awaits_reset = ended & (self._mode is AutoresetMode.NEXT_STEP)
        info = self._info(info, invalid, spent)
        return self._observe(observations), rewards, terminated, truncated, info

    def action_masks(self) -> Bools:
        """The actions that each copy can pay for: shape (num_envs, actions)."""
        masks = self._rule.prices(self._held) <= self._levels[:, None]
        inner = getattr(self.env, "action_masks", None)
        if inner is not None:
            masks &= inner()
            masks[np.arange(self.num_envs), self._held] |= ~masks.any(axis=1)
        return np.asarray(masks)

    def _restart(self, chosen: Bools) -> None:
        self._levels[chosen] = 0
        self._held[chosen] = self._rule.first_held
        for copy, contents in self._placed.items():
            self._levels[copy], self._held[copy] = contents

    def _observe(self, observations: Any) -> Any:
        return self._extender.batch(observations, self._levels, self._held)

    def _info(self, info: Info, invalid: Bools, spent: Ints, has: Bools | None = None) -> Info:
        """With this wrapper's keys, which all the copies have unless `has` says otherwise."""
        has = np.ones(self.num_envs, np.bool_) if has is None else has
        masks = self.action_masks().astype(np.int8) * has[:, None]
        own = {"action_mask": masks, "invalid_action": invalid & has, "spent": spent * has}
        return {**info, **own, **{f"_{key}": has.copy() for key in own}}

    def _with_finals(self, info: Info, ended: Bools, invalid: Bools, spent: Ints) -> Info:
        """Extend what the copies that have ended last showed."""
        finals = info["final_obs"].copy()
        for copy in np.flatnonzero(ended).tolist():
            finals[copy] = self._extender.single(finals[copy], *self._contents(copy))
        final_info = self._info(info.get("final_info", {}), invalid, spent, ended)
        return {**info, "final_obs": finals, "final_info": final_info, "_final_info": ended.copy()}

    def _contents(self, copy: int) -> tuple[int, int]:
        """As for `TokenBucket`."""
        return self._levels.item(copy), self._held.item(copy)

    def _place(self, copy: int, level: int, held: int) -> None:
        """As for `TokenBucket`, from within a step or a reset."""
        self._placed[copy] = level, held


AnyTokenBucket = TokenBucket | VectorTokenBucket
