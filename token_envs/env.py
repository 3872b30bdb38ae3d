"""The Gymnasium environment of any system."""

from collections.abc import Iterable
from operator import mul
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from .actions import IDLE, check_strict, read_action
from .arrays import Bools, Floats, Info, Masks, Observation
from .buckets import next_level
from .hooks import RESET, HookableEnv
from .model import Description, Model, build, pair_strides
from .options import checked_options, chosen_positions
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
    If any field is hidden it is left out, and the last action comes at the end.

    **Start, reward and end.**
    An episode starts with empty buckets in the system's start state, or where
    `reset(options={"state": (3, 9)})` says: at the true value of each field, in order or by name.
    The reward is minus the slot's cost. Episodes never terminate; `gym.make` truncates them at
    1,000 steps.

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
    - `hidden`: the fields to hide, in the place of the system's own choice. `[]` hides none.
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

        # Plain Python values are several times quicker to read than arrays. A large system has too
        # many to convert at once, so each state and row is converted when it is first met.
        self._actions = self.model.system.actions
        self._pair_strides = pair_strides(self.model).tolist()
        self._states: dict[int, _State] = {}
        self._rows: dict[int, _Row] = {}
        examples, _ = self.model.state_layout.patterns
        self._rules = [_rules_in(self.model, state) for state in examples]
        self._here = self._convert_state()

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        chosen = None
        state = checked_options(options, ["state"]).get("state")
        if state is not None:
            (chosen,) = chosen_positions(self.model, state).tolist()
        super().reset(seed=seed)
        system = self.model.system
        landing = None if self.tap is None else self.tap.single(self, RESET)
        landing = landing or chosen
        if self._trail is not None:
            self._trail.append(RESET)
        if landing is None:
            self._levels = [0] * len(self._levels)
            self._state = int(self.np_random.choice(system.size, p=system.start))
            self._here = self._states.get(self._state) or self._convert_state()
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
            action = self.model.system.fallbacks.item(self._state)

        row_index = n_actions * self._state + action
        row = self._rows.get(row_index) or self._convert_row(row_index)
        landing = None if self.tap is None else self.tap.single(self, action)
        if self._trail is not None:
            self._trail.append(row_index + sum(map(mul, self._levels, self._pair_strides)))
        if landing is None:
            self._sample_transition(action, row)
        else:
            self._go_to(landing)

        if self._viewer:
            self._viewer.record(action, np.array(self._true_values()))
        observation, info = self._observe(row.charges.copy(), invalid)
        return observation, row.reward, False, False, info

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

    def _sample_transition(self, action: int, row: "_Row") -> None:
        """Move each bucket that applies, and then the system. They are independent."""
        random = self.np_random.random
        levels = self._levels
        for k, spends, refill, extra, probability, capacity in self._here.rules.buckets:
            if random() < probability:
                refill += extra
            levels[k] = next_level(levels[k], spends[action], refill, capacity)

        # Inverse transform sampling along the row.
        draw = random()
        for successor, probability in row.outcomes:
            self._state = successor
            draw -= probability
            if draw < 0:
                break
        self._here = self._states.get(self._state) or self._convert_state()

    def _go_to(self, position: list[int]) -> None:
        *self._levels, self._state = position
        self._here = self._states.get(self._state) or self._convert_state()

    def _convert_state(self) -> "_State":
        """Convert the current system state, and remember it."""
        system = self.model.system
        _, patterns = self.model.state_layout.patterns
        self._states[self._state] = _State(
            field_values=self.model._shown_values[self._state].tolist(),
            possible=_as_bits(system.allowed[self._state].tolist()),
            rules=self._rules[patterns[self._state]],
        )
        return self._states[self._state]

    def _convert_row(self, index: int) -> "_Row":
        """Convert the row of a system state and an action, and remember it."""
        system = self.model.system
        state, action = divmod(index, len(self._actions))
        entries = slice(*system.rows.bounds[index : index + 2])
        successors = system.rows.successors[entries].tolist()
        probabilities = system.rows.probabilities[entries].tolist()
        self._rows[index] = _Row(
            outcomes=list(zip(successors, probabilities, strict=True)),
            reward=0.0 - system.cost.item(state, action),  # negating would give −0.0
            charges=system.spends[:, state, action].copy(),
        )
        return self._rows[index]

    def _true_values(self) -> list[int]:
        return [*self._levels, *self._here.field_values]

    def _observe(self, charges: Floats, invalid: bool) -> tuple[Observation, Info]:
        """Work out the allowed actions in the current state, and return what the agent sees."""
        allowed = self._here.possible
        for k, needed, cheaper_actions in self._here.rules.masks:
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


class _State(NamedTuple):
    field_values: list[int]  # those that are shown
    possible: int  # the set of actions that full buckets allow
    rules: _Rules


class _Row(NamedTuple):
    outcomes: list[tuple[int, float]]  # each successor with its probability
    reward: float
    charges: Floats  # by budget


def _rules_in(model: Model, state: int) -> _Rules:
    """The rules of the buckets that apply in a system state."""
    rules = _Rules([], [])
    for k, bucket in enumerate(model.buckets):
        if not model.state_layout.applies[k, state]:
            continue
        spends = model.state_layout.prices[k, state].tolist()
        rules.buckets.append(
            (k, spends, bucket.base, bucket.increment, bucket.chance, bucket.capacity)
        )
        for needed in set(spends) - {0}:
            cheaper_actions = _as_bits(spend < needed for spend in spends)
            rules.masks.append((k, needed, cheaper_actions))
    return rules


def _as_bits(mask: Iterable[bool]) -> int:
    return sum(is_allowed << action for action, is_allowed in enumerate(mask))
