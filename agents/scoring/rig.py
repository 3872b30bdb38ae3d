"""Drive a real stack of wrappers from above, while watching and steering its base from below.

A cell is a state's position in the flattened layout.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple, cast

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from token_envs.arrays import Ints
from token_envs.env import TokenEnv
from token_envs.fleets.env import FleetEnv
from token_envs.fleets.model import Fleet
from token_envs.hooks import NO_MOVE, RESET
from token_envs.hooks import TransitionHook as Tap
from token_envs.layout import Layout
from token_envs.model import Model

from ..support import nests, stacks
from ..support.snapshots import Snapshot

# What can be wrong with a stack.
OBSERVATIONS = "shows different observations for the same state"
ACTIONS = "does different things with the same action in the same state"
STEPS = "does not take exactly one step of the environment for each action"
STATE = "changes the environment's state"
EPISODES = "ends episodes by something other than a fixed time limit"

# These change nothing that an agent sees, and what they record could not be taken back.
RECORDERS = {
    "gymnasium": ("HumanRendering", "RecordVideo", "RenderCollection"),
    "minari": ("DataCollector",),
    "stable_baselines3": ("Monitor", "VecVideoRecorder"),
}
ATTEMPTS = 8


class Sight(NamedTuple):
    """What an agent is given in some states: an observation and a mask for each."""

    observations: list[Any]
    masks: list[Any]


@contextmanager
def borrowed(env: Any, agent: Any = None, *, frozen: bool = False) -> Iterator[Any]:
    """Yield `env` ready to be driven. Afterwards it and `agent` are as they were.

    The agent's own normaliser stands still, and with `frozen` so do all running statistics.
    """
    if isinstance(env, Model | Fleet):
        env = TokenEnv(env) if isinstance(env, Model) else FleetEnv(env)
    found = Snapshot(env, agent)
    try:
        found.silence()
        env = _local(env)
        first: dict[tuple[type, int], Any] = {}
        for layer in stacks.layers(env):
            _bypass_recorder(layer)
            if "obs_rms" in vars(layer) and (frozen or layer is own_normaliser(agent)):
                setattr(
                    layer, "training" if stacks.is_vec_env(layer) else "update_running_mean", False
                )
                # Copies that each keep statistics all get those of the first.
                place = type(layer), len(stacks.chain(layer))
                layer.obs_rms = first.setdefault(place, layer.obs_rms)
        yield env
    finally:
        found.restore()


def own_normaliser(agent: Any) -> Any:
    """The `VecNormalize` that a Stable-Baselines3 model knows of, if it scales observations."""
    normaliser = getattr(agent, "get_vec_normalize_env", lambda: None)()
    return normaliser if getattr(normaliser, "norm_obs", False) else None


class Rig(Tap):
    """One or more copies of a stack, stepped together. Use it on a `borrowed` environment.

    Attributes:
        moves: What each copy's base did in the last step, or `NO_MOVE` if it was only reset.
        fresh: The copies whose observation is the first of an episode.
        faults: What the stack has been seen to do that no table can describe.
    """

    def __init__(self, env: Any, agent: Any = None, *, masks: bool = False) -> None:
        self.env, self.agent, self.with_masks = env, agent, masks
        self.bases = stacks.bases(env)
        self.model, self.bare = self.bases[0].model, stacks.is_bare(env)
        self.batched = not isinstance(env, gym.Env)
        self.size: int = env.num_envs if self.batched else 1
        if sum(getattr(base, "num_envs", 1) for base in self.bases) != self.size:
            raise ValueError(f"{env!r} must show one observation for each environment in it")
        actions = _some_actions(stacks.space_of(env, "action"))
        self.actions, self.choices = nests.stacked(actions), len(actions)
        self.faults: set[str] = set()

        self._copies = {id(base): i for i, base in enumerate(self.bases)}
        self._rest = nests.row(self.actions, np.zeros(self.size, np.int64))
        self._longest, self._shortest = np.zeros(self.size), np.full(self.size, np.inf)
        self.moves, self._counts, self._elapsed = np.zeros((3, self.size), np.int64)
        self.fresh, self._waiting = np.zeros((2, self.size), np.bool_)
        for base in self.bases:
            base.tap, base.strict = self, False
        self.beginning = Snapshot(env, agent)

    @cached_property
    def layout(self) -> Layout:
        return cast(Layout, self.model.layout)

    def restart(self, seed: int) -> None:
        """Put the stack and the agent back as they were, and start a seeded run."""
        self.beginning.restore()
        seeds = np.random.SeedSequence(seed).generate_state(2).tolist()
        self.beginning.reseed(seeds[0])
        self.reset(seeds[1] // 2)

    def reset(self, seed: int | None = None, cells: Ints | None = None) -> None:
        """Begin an episode, in `cells` if they are given."""
        self._aim(cells)
        if not stacks.is_vec_env(self.env):
            self._shown = self.env.reset(seed=seed)[0]
        else:
            if seed is not None:
                self.env.seed(seed)
            self._shown = self.env.reset()
        self._elapsed[:], self._waiting[:] = 0, False
        self._check_landing()

    def step(self, actions: Any, cells: Ints | None = None) -> None:
        """Take a batch of actions. Land in `cells` if they are given, and else by chance."""
        self._aim(cells)
        self.moves[:], self._counts[:] = NO_MOVE, 0
        ended, waiting = self._step(nests.copied(actions))
        if (self._counts == self._waiting).any() or self._counts.max() > 1:
            self.faults.add(STEPS)
        self._elapsed += ~self._waiting
        np.maximum(self._longest, self._elapsed, out=self._longest)
        if ended.any():
            self._shortest[ended] = np.minimum(self._shortest, self._elapsed)[ended]
            self._elapsed[ended] = 0
        if (self._longest > self._shortest).any():
            self.faults.add(EPISODES)
        self._waiting = ended & waiting
        self._check_landing()

    def land(self, cells: Ints) -> None:
        """Bring each copy to its cell."""
        if self.bare and not self.batched:
            self._shown = self.bases[0].place(self.positions(cells)[0].tolist())
        else:
            self.step(self._rest, cells)

    def cells(self, positions: Ints | None = None) -> Ints:
        """The cells of some positions, by default those of the copies."""
        positions = self._where() if positions is None else positions
        return np.asarray(np.ravel_multi_index(tuple(positions.T), self._shape))

    def positions(self, cells: Ints) -> Ints:
        return np.array(np.unravel_index(cells, self._shape)).T

    def sight(self, copies: Any = None) -> Sight:
        """What the stack shows now."""
        copies = range(self.size) if copies is None else copies
        shown = nests.copied(self._shown)
        observations = [nests.row(shown, i) for i in copies] if self.batched else [shown]
        masks = self._masks() if self.with_masks else [()] * self.size
        return Sight(observations, [masks[i] for i in copies])

    def sight_of(self, cells: Ints) -> Sight:
        """What the stack shows in each of any number of cells."""
        if self.bare:
            values = np.column_stack(np.unravel_index(cells, self.layout.shape)) + self.layout.lows
            shown = self.layout.scale(values) if self.model.observation == "scaled" else values
            masks = self.layout.masks[np.unravel_index(cells, self.layout.shape)]
            return Sight(list(shown), list(masks if self.with_masks else masks[:, :0]))
        whole = Sight([], [])
        for group in self.groups(cells.size):
            self.land(cells[group])
            for part, more in zip(whole, self.sight(), strict=True):
                part += more
        return Sight(whole.observations[: cells.size], whole.masks[: cells.size])

    def effects(self, cells: Ints, actions: Any) -> Ints:
        """What the base does in each cell, when the stack is given the matching action."""
        if not cells.size:
            return np.zeros(0, np.int64)
        if self.bare:
            masks = self.layout.masks[np.unravel_index(cells, self.layout.shape)]
            return np.asarray(actions * masks[np.arange(cells.size), actions], np.int64)
        moves, groups = np.full(cells.size, NO_MOVE), self.groups(cells.size)
        self.land(cells[groups[0]])
        for here, after in zip(groups, [*groups[1:], groups[-1]], strict=True):
            for attempt in range(ATTEMPTS):  # a step that only resets is no answer
                for _ in range(attempt):
                    self.land(cells[here])
                self.step(nests.row(actions, here), cells[after])
                moved = self.moves >= 0
                moves[here[moved]] = self.moves[moved]
                if (moves[here] >= 0).all():
                    break
            else:
                self.faults.add(STEPS)
        return moves

    def groups(self, count: int) -> Ints:
        """The numbers below `count`, in rows of one for each copy. The last row is filled up."""
        return np.resize(np.arange(count), (-(-count // self.size), self.size))

    def single(self, env: Any, move: int) -> list[int] | None:
        i = self._copies[id(env)]
        self.fresh[i] = move == RESET
        if move != RESET:
            self.moves[i] = move
            self._counts[i] += 1
            if self._origins is not None and env.position != self._origins[i].tolist():
                self.faults.add(STATE)
        return None if self._landings is None else self._landings[i].tolist()

    def batch(self, env: Any, moves: Ints) -> Ints | None:
        moved = moves >= 0
        self.fresh[:] = np.where(moves == NO_MOVE, self.fresh, moves == RESET)
        self.moves[moved] = moves[moved]
        self._counts += moved
        if self._origins is not None and (env.position != self._origins)[moved].any():
            self.faults.add(STATE)
        return self._landings

    @cached_property
    def _shape(self) -> tuple[int, ...]:
        return (*self.layout.shape[: len(self.layout.units)], self.model.system.size)

    def _step(self, actions: Any) -> tuple[Any, bool]:
        """Which copies ended an episode, and whether those wait for their next step to reset."""
        env = self.env
        if stacks.is_vec_env(env):
            self._shown, _, ended, _ = env.step(actions)
            return np.array(ended, np.bool_), False
        self._shown, _, *ends, _ = env.step(actions if self.batched else nests.row(actions, 0))
        ended = np.array(nests.as_array(ends[0] | ends[1]), np.bool_, ndmin=1)
        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP) if self.batched else None
        if mode in (None, AutoresetMode.DISABLED) and ended.any():
            self._shown, _ = (
                env.reset(options={"reset_mask": ended.copy()}) if mode else env.reset()
            )
        return ended, mode is AutoresetMode.NEXT_STEP

    def _masks(self) -> Any:
        """As MaskablePPO would get them."""
        env, name = self.env, "action_masks"
        if stacks.is_vec_env(env):
            return np.array(env.env_method(name))
        if not self.batched:
            return np.array([env.get_wrapper_attr(name)()])
        for layer in stacks.chain(env):
            if isinstance(layer, VectorEnv) and hasattr(layer, name):
                return np.array(getattr(layer, name)())
        return np.array(env.unwrapped.call(name))

    def _aim(self, cells: Ints | None) -> None:
        self._landings = None if cells is None else self.positions(cells)
        self._origins = None if cells is None else self._where()

    def _check_landing(self) -> None:
        if self._landings is not None and (self._where() != self._landings).any():
            self.faults.add(STATE)

    def _where(self) -> Ints:
        return np.array([base.position for base in self.bases]).reshape(self.size, -1)


def _some_actions(space: gym.Space[Any]) -> list[Any]:
    """Every action of a discrete space, or a few of any other."""
    if isinstance(space, gym.spaces.Discrete):
        return list(space.start + np.arange(space.n))
    space.seed(0)
    return [space.sample() for _ in range(8)]


def _local(env: Any) -> Any:
    """`env`, with copies in this process in the place of any workers."""
    if stacks.is_remote(env):
        return stacks.local_copy(env)
    for name, held in list(vars(env).items()):
        if name in ("env", "venv", "envs") and stacks.is_env(held):
            setattr(env, name, _local(held))
    return env


def _bypass_recorder(layer: Any) -> None:
    package, *_, name = stacks.class_name(layer).split(".")
    if name in RECORDERS.get(package, ()):
        (inner,) = stacks.inside(layer)
        for method in ("reset", "step_wait" if stacks.is_vec_env(layer) else "step"):
            setattr(layer, method, getattr(inner, method))
