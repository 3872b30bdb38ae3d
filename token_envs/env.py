"""The Gymnasium environment of any system."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from .actions import IDLE, check_strict, read_action
from .arrays import Bools, Floats, Info, Masks, Observation
from .buckets import next_level
from .hooks import RESET, HookableEnv
from .model import Description, Model, build
from .rendering import METADATA, Frame, Viewer

# How a bucket moves in one system state: its position, what each action spends from it, the sure
# part of its refill, the part that comes by chance, that probability, and its capacity.
BucketRule = tuple[int, list[int], int, int, float, int]
# A bucket's position, a level, and the set of actions that are still allowed below that level.
MaskRule = tuple[int, int, int]


class TokenEnv(gym.Env[Observation, Any], HookableEnv):
    """A sender that chooses when to update, under token buckets.

    **Action space.**
    `Discrete`: 0 idles, and the others send an update; most systems have one such. An action is
    masked unless the system allows it and every bucket that applies holds what it spends. A masked
    action counts as idling.

    **Observation space.**
    `MultiDiscrete`: each bucket's level, then the system's fields, at their true values.
    Under steady refill at rate m/n a level counts credits, n to a token. `layout` names them.

    **Start, reward and end.**
    An episode starts with empty buckets in the system's start state. The reward is minus the
    slot's cost. Episodes never terminate; `gym.make` truncates them at 1,000 steps.

    **Info, on reset and on step.**

    - `action_mask`: int8, one per action, for the observation just returned.
    - `cost`: for each budget, what this step charged to it.
    - `invalid_action`: whether this step's action was masked.

    **Arguments.**

    - `b_max`: tokens that a bucket holds, one number or one per budget. `None` removes the
      buckets and leaves the budgets to the policy: the constrained problem.
    - `refill`: "random" or "steady".
    - `observation`: "discrete", or "scaled" for a float32 `Box` that holds each field over its
      highest value.
    - `strict`: raise on a masked action.
    - `render_mode`: "ansi" or "rgb_array".
    - The parameters of the system's own function.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("token_envs:TokenAoI-v0", alpha=1.0, p_s=1.0)
        >>> observation, info = env.reset(seed=0)
        >>> observation, info["action_mask"]  # no token yet, and the age is 1
        (array([0, 1]), array([1, 0], dtype=int8))
        >>> env.step(0)[:2]  # idle: a token arrives, and the age grows
        (array([1, 2]), -1.0)
        >>> env.step(1)[:2]  # update: the age falls back
        (array([1, 1]), -2.0)
    """

    metadata = METADATA
    model: Model

    def __init__(
        self,
        system: Description | Model,
        *,
        strict: bool = False,
        render_mode: str | None = None,
        **parameters: Any,
    ) -> None:
        self.model = system if isinstance(system, Model) else build(system, **parameters)
        self.layout = self.model.layout
        self.strict = check_strict(strict)
        self.render_mode = render_mode
        self.observation_space = self.layout.space(self.model.observation)
        self.action_space = gym.spaces.Discrete(len(self.layout.actions))
        self._viewer = None if render_mode is None else Viewer(self.layout, render_mode)
        self._scaled = self.model.observation == "scaled"

        self._state = 0  # the index of the system's state
        self._levels = [0] * len(self.model.buckets)
        self._allowed = 1 << IDLE  # a set of actions is held as the bits of an integer
        self._masks: dict[int, Masks] = {}  # by such a set

        # Indexing a list is several times faster than indexing an array. A row stands for a
        # system state and an action.
        tables = self.model.system
        self._actions = tables.actions
        self._row_bounds = tables.rows.bounds.tolist()
        self._successors = tables.rows.successors.tolist()
        self._probabilities = tables.rows.probabilities.tolist()
        self._rewards = (0.0 - tables.cost).ravel().tolist()  # negating would give −0.0
        self._charges = tables.spends.reshape(len(tables.spends), tables.cost.size).T.tolist()
        self._field_values = tables.states.tolist()
        self._possible = [_as_bits(mask) for mask in tables.allowed.tolist()]

        examples, groups = self.layout.patterns
        rules = [_rules_in(self.model, state) for state in examples]
        self._bucket_rules = [rules[group].buckets for group in groups.tolist()]
        self._mask_rules = [rules[group].masks for group in groups.tolist()]

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        super().reset(seed=seed)
        system = self.model.system
        landing = None if self.tap is None else self.tap.single(self, RESET)
        if landing is None:
            self._levels = [0] * len(self._levels)
            self._state = int(self.np_random.choice(system.size, p=system.start))
        else:
            self._go_to(landing)
        if self._viewer:
            self._viewer.begin(np.array(self._true_values()))
        return self._observe(charges=np.zeros(len(system.budgets)), invalid=False)

    def step(self, action: object) -> tuple[Observation, float, bool, bool, Info]:
        n_actions = len(self._actions)
        if type(action) is not int or not 0 <= action < n_actions:
            action = read_action(action, self._actions)
        invalid = not self._allowed & (1 << action)
        if invalid:
            if self.strict:
                raise self.layout.masked_error(action, self._true_values())
            action = IDLE

        row = n_actions * self._state + action
        landing = None if self.tap is None else self.tap.single(self, action)
        if landing is None:
            self._sample_transition(action, row)
        else:
            self._go_to(landing)

        if self._viewer:
            self._viewer.record(action, np.array(self._true_values()))
        observation, info = self._observe(np.array(self._charges[row]), invalid)
        return observation, self._rewards[row], False, False, info

    def action_masks(self) -> Bools:
        """Which actions are allowed now, in the form that MaskablePPO asks for."""
        bits = [self._allowed & (1 << action) for action in range(len(self._actions))]
        return np.array(bits, np.bool_)

    def render(self) -> Frame | None:
        return self._viewer.draw() if self._viewer else None

    @property
    def position(self) -> list[int]:
        """Each bucket's level, then the index of the system's state."""
        return [*self._levels, self._state]

    def place(self, position: list[int]) -> Observation:
        """Go to `position` with no step, and return the observation there."""
        self._go_to(position)
        observation, _ = self._observe(charges=np.zeros(0), invalid=False)
        return observation

    def _sample_transition(self, action: int, row: int) -> None:
        """Move each bucket that applies, and then the system. They are independent."""
        random = self.np_random.random
        levels = self._levels
        for k, spends, refill, extra, probability, capacity in self._bucket_rules[self._state]:
            if random() < probability:
                refill += extra
            levels[k] = next_level(levels[k], spends[action], refill, capacity)

        # Inverse transform sampling along the row.
        entry = self._row_bounds[row]
        last_entry = self._row_bounds[row + 1] - 1
        draw = random() - self._probabilities[entry]
        while entry < last_entry and draw >= 0:
            entry += 1
            draw -= self._probabilities[entry]
        self._state = self._successors[entry]

    def _go_to(self, position: list[int]) -> None:
        *self._levels, self._state = position

    def _true_values(self) -> list[int]:
        return [*self._levels, *self._field_values[self._state]]

    def _observe(self, charges: Floats, invalid: bool) -> tuple[Observation, Info]:
        """Work out the allowed actions in the current state, and return what the agent sees."""
        allowed = self._possible[self._state]
        for k, needed, cheaper_actions in self._mask_rules[self._state]:
            if self._levels[k] < needed:
                allowed &= cheaper_actions
        self._allowed = allowed
        if allowed not in self._masks:
            self._masks[allowed] = self.action_masks().astype(np.int8)

        info = {
            "action_mask": self._masks[allowed].copy(),
            "cost": charges,
            "invalid_action": invalid,
        }
        observation = np.array(self._true_values(), np.int64)
        if self._scaled:
            return self.layout.scale(observation), info
        return observation, info


class _Rules(NamedTuple):
    buckets: list[BucketRule]
    masks: list[MaskRule]


def _rules_in(model: Model, state: int) -> _Rules:
    """The rules of the buckets that apply in a system state."""
    rules = _Rules([], [])
    for k, bucket in enumerate(model.buckets):
        if not model.layout.applies[k, state]:
            continue
        spends = model.layout.prices[k, state].tolist()
        rules.buckets.append((k, spends, bucket.base, bucket.gain, bucket.chance, bucket.capacity))
        for needed in set(spends) - {0}:
            cheaper_actions = _as_bits(spend < needed for spend in spends)
            rules.masks.append((k, needed, cheaper_actions))
    return rules


def _as_bits(mask: Iterable[bool]) -> int:
    return sum(is_allowed << action for action, is_allowed in enumerate(mask))
