"""Drive a real stack of wrappers from above, while a hook watches its base from below."""

import reprlib
from collections.abc import Callable, Iterable
from enum import StrEnum

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from token_envs.arrays import Array, Bools, Ints, Space
from token_envs.hooks import NO_MOVE, RESET, HookableBatch, HookableEnv, TransitionHook

from ...support.errors import one_line
from ..inspecting import layers, nests
from ..isolation.snapshots import Snapshot
from ..types import Agent, Inputs, Layer, Nest

SAMPLED_ACTIONS = 8  # of a space that is not discrete


class Fault(StrEnum):
    """Something that a stack does and that no table can describe."""

    OBSERVATIONS = "shows different observations for the same state"
    ACTIONS = "does different things with the same action in the same state"
    STEPS = "does not take exactly one step of the environment for each action"
    STATE = "changes the environment's state"
    EPISODES = "ends episodes by something other than a fixed time limit"


class StackDriver(TransitionHook):
    """Resets and steps one or more copies of a stack in one way, whichever library it is from.

    Use it on a `sandboxed` environment.

    Attributes:
        n_copies: The copies that one step moves.
        is_bare: Whether the stack has none but the standard layers.
        actions: A batch of every action of a discrete space, or of a few of any other.
        mask_router: What turns the stack's masks into masks of its own actions, if they are not.
        moves: What each copy's base did in the last step, or `NO_MOVE` if it was only reset.
        rewards: Those of the last step, as the stack gave them.
        episode_starts: The copies whose observation is the first of an episode.
        awaits_reset: Those whose next step will only reset them.
        runs_through_resets: Whether the system goes on where it was when an episode ends.
        faults: What the stack has been seen to do wrong.
        initial: The stack and the agent as they were when the driver took over.
    """

    runs_through_resets = False

    def __init__(self, env: Layer, agent: Agent = None, *, with_masks: bool = False) -> None:
        self.env = env
        self.with_masks = with_masks
        self.bases = layers.bases(env)
        self.model = self.bases[0].model
        self.is_bare = layers.is_bare(env)
        self.is_batch = not isinstance(env, gym.Env)
        self.n_copies: int = env.num_envs if self.is_batch else 1
        if sum(getattr(base, "num_envs", 1) for base in self.bases) != self.n_copies:
            raise ValueError(f"{env!r} must show one observation for each environment in it")
        actions = _some_actions(layers.action_space_of(env))
        self.actions = nests.stacked(actions)
        self.n_actions = len(actions)

        self.mask_router: Callable[[Array], Array] | None = None
        self.faults: set[Fault] = set()
        self.moves = np.zeros(self.n_copies, np.int64)
        self.rewards: Nest = None
        self.episode_starts = np.zeros(self.n_copies, np.bool_)
        self._copy_numbers = {id(base): i for i, base in enumerate(self.bases)}
        self._base_steps = np.zeros(self.n_copies, np.int64)  # during the last step of the stack
        self.awaits_reset = np.zeros(self.n_copies, np.bool_)
        self._elapsed = np.zeros(self.n_copies, np.int64)
        self._longest_episode = np.zeros(self.n_copies)
        self._shortest_episode = np.full(self.n_copies, np.inf)
        self._restarted = np.zeros(self.n_copies, np.bool_)  # by the base, in the last step
        self._origins: Ints | None = None
        self._landings: Ints | None = None

        for base in self.bases:
            base.tap = self
            base.strict = False
        self.initial = Snapshot(env, agent)

    def restart(self, seed: int) -> None:
        """Put the stack and the agent back as they were, and start a seeded run."""
        generators_seed, env_seed = np.random.SeedSequence(seed).generate_state(2).tolist()
        self.initial.restore()
        self.initial.reseed(generators_seed)
        self.reset(seed=env_seed // 2)  # some libraries take only 31 bits

    def reset(self, seed: int | None = None, landings: Ints | None = None) -> None:
        """Begin an episode, in the positions `landings` if they are given."""
        self._aim_at(landings)
        if layers.is_vec_env(self.env):
            if seed is not None:
                self.env.seed(seed)
            self._observations = self._call("reset")
        else:
            self._observations, _ = self._call("reset", n_results=2, seed=seed)
        self._elapsed[:] = 0
        self.awaits_reset[:] = False
        self._check_landing()

    def step(self, actions: Nest, landings: Ints | None = None) -> None:
        """Take a batch of actions. Land in the positions `landings`, or else by chance."""
        self._aim_at(landings)
        self.moves[:] = NO_MOVE
        self._base_steps[:] = 0
        self._restarted[:] = False
        ended, resets_next_step = self._step_stack(nests.copied(actions))

        expected_steps = ~self.awaits_reset
        if (self._base_steps != expected_steps).any():
            self.faults.add(Fault.STEPS)
        self._elapsed += expected_steps
        self._check_episode_lengths(ended)
        self.awaits_reset = ended & resets_next_step
        self._check_landing()

    def positions(self) -> Ints:
        """Where the copies' bases are, one to a row."""
        return np.array([base.position for base in self.bases]).reshape(self.n_copies, -1)

    def inputs(self, copies: Iterable[int] | None = None) -> Inputs:
        """What the stack shows now, in some copies or in all."""
        copies = range(self.n_copies) if copies is None else list(copies)
        shown = nests.copied(self._observations)
        observations = [nests.row(shown, i) for i in copies] if self.is_batch else [shown]
        if not self.with_masks:
            return Inputs(observations, [() for _ in copies])
        masks = self._action_masks()
        if self.mask_router is not None:
            masks = self.mask_router(masks)
        return Inputs(observations, [masks[i] for i in copies])

    def single(self, env: HookableEnv, move: int) -> list[int] | None:
        i = self._copy_numbers[id(env)]
        self.episode_starts[i] = move == RESET
        self._restarted[i] |= env.has_terminated
        if move != RESET:
            if env.has_terminated:  # a wrapper has hidden that
                self.faults.add(Fault.EPISODES)
            self.moves[i] = move
            self._base_steps[i] += 1
            if self._origins is not None and env.position != self._origins[i].tolist():
                self.faults.add(Fault.STATE)
        if self._landings is None:
            return None
        return list(self._landings[i].tolist())

    def batch(self, env: HookableBatch, moves: Ints) -> Ints | None:
        steps = moves >= 0
        self.episode_starts[:] = np.where(moves == NO_MOVE, self.episode_starts, moves == RESET)
        self.moves[steps] = moves[steps]
        self._base_steps += steps
        if self._origins is not None and (env.position != self._origins)[steps].any():
            self.faults.add(Fault.STATE)
        return self._landings

    def _call(self, method: str, *arguments: Nest, n_results: int = 0, **keywords: object) -> Nest:
        """Call a method of the stack. A failure says which wrappers it came from."""
        try:
            results = getattr(self.env, method)(*arguments, **keywords)
        except Exception as error:
            raise ValueError(f"{method} of {self._name} raised {one_line(error)}") from error
        if n_results and not (isinstance(results, tuple | list) and len(results) == n_results):
            raise ValueError(
                f"{method} of {self._name} must return {n_results} values, got "
                f"{reprlib.repr(results)}"
            )
        return results

    @property
    def _name(self) -> str:
        return " around ".join(layers.added_layer_names(self.env)) or "the environment"

    def _step_stack(self, actions: Nest) -> tuple[Bools, bool]:
        """Return which copies ended an episode, and whether those wait a step to be reset."""
        env = self.env
        if layers.is_vec_env(env):
            self._observations, self.rewards, dones, _ = self._call("step", actions, n_results=4)
            return np.array(dones, np.bool_), False

        if not self.is_batch:
            actions = nests.row(actions, 0)
        results = self._call("step", actions, n_results=5)
        self._observations, self.rewards, terminated, truncated, _ = results
        ended = np.array(nests.as_array(terminated | truncated), np.bool_, ndmin=1)
        if not self.is_batch:
            if ended.any():
                self._observations, _ = self._call("reset", n_results=2)
            return ended, False

        mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        if mode is AutoresetMode.DISABLED and ended.any():
            options = {"reset_mask": ended.copy()}
            self._observations, _ = self._call("reset", n_results=2, options=options)
        return ended, mode is AutoresetMode.NEXT_STEP

    def _action_masks(self) -> Array:
        """Each copy's mask, as MaskablePPO would get it."""
        env = self.env
        if layers.is_vec_env(env):
            return np.array(env.env_method("action_masks"))
        if not self.is_batch:
            return np.array([env.get_wrapper_attr("action_masks")()])
        for layer in layers.first_copy(env):
            if isinstance(layer, VectorEnv) and hasattr(layer, "action_masks"):
                return np.array(layer.action_masks())
        return np.array(env.unwrapped.call("action_masks"))

    def _aim_at(self, landings: Ints | None) -> None:
        self._landings = landings
        self._origins = None if landings is None else self.positions()

    def _check_landing(self) -> None:
        if self._landings is not None and (self.positions() != self._landings).any():
            self.faults.add(Fault.STATE)

    def _check_episode_lengths(self, ended: Bools) -> None:
        """Under a fixed time limit, no episode outlasts one that the limit has ended."""
        np.maximum(self._longest_episode, self._elapsed, out=self._longest_episode)
        if ended.any():
            shortest = np.minimum(self._shortest_episode, self._elapsed)
            is_final = [getattr(base, "has_terminated", False) for base in self.bases]
            was_cut = ended & ~self._restarted & ~np.array(is_final)
            self._shortest_episode[was_cut] = shortest[was_cut]
            self._elapsed[ended] = 0
        if (self._longest_episode > self._shortest_episode).any():
            self.faults.add(Fault.EPISODES)


def _some_actions(space: Space) -> list[Nest]:
    """Every action of a discrete space, or a few of any other."""
    if isinstance(space, gym.spaces.Discrete):
        return list(space.start + np.arange(space.n))
    space.seed(0)
    return [space.sample() for _ in range(SAMPLED_ACTIONS)]
