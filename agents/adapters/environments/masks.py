"""Carry action masks up through the wrappers that change actions on their way down.

A *route* says, for each action of the whole stack, which action reaches the layer that gives the
masks. The stack's action a is then allowed if that layer's action route[a] is.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from token_envs.actions import IDLE
from token_envs.arrays import Array, Ints

from ...support.caveats import Caveat
from ...support.errors import warn
from ..inspecting import layers, nests
from ..types import Layer, Nest
from .driver import StackDriver
from .steering import ATTEMPTS, StateDriver

UNKNOWN = -1
SAMPLED_STATES = 2000
TRIAL_STEPS = 1200  # in all, to find the routes without steering
CLEAR_MAJORITY = 0.7
RARE = 0.1


class MaskRouter:
    """Turns the masks that a stack gives into masks of its own actions.

    Attributes:
        owners: The layers that give the masks: one for each copy, or one for a whole batch.
        routes: Gives each copy's route in its present state.
        has_reordered: Whether it has changed a mask that left a choice.
    """

    def __init__(self, owners: list[Layer], routes: Callable[[], Ints]) -> None:
        self.owners = owners
        self.routes = routes
        self.has_reordered = False

    def __call__(self, given: Array) -> Array:
        own = np.vstack([owner.action_masks() for owner in self.owners]).astype(np.bool_)
        if given.shape != own.shape or (given != own).any():
            return given  # something above has rewritten them already
        routes = self.routes()
        masks = np.take_along_axis(own, routes.clip(0), axis=1) | (routes == UNKNOWN)
        masks |= ~masks.any(axis=1, keepdims=True)
        has_choice = own.sum(axis=1) > 1
        self.has_reordered |= not np.array_equal(masks[has_choice], own[has_choice])
        return np.asarray(masks)


def route_masks_by_state(driver: StateDriver) -> MaskRouter | None:
    """Give the driver a router if it needs one. The stack must have no memory."""
    owners = _owners_below_wrappers(driver)
    states = np.flatnonzero(driver.layout.allowed)
    if not owners or not states.size:
        return None
    sampled = np.random.default_rng(0).permutation(states)[:SAMPLED_STATES]
    routes = _routes_in(driver, owners, sampled)
    if (routes == routes[0]).all():
        return _install_fixed(driver, owners, routes[0])

    by_state = np.full((driver.layout.size, driver.n_actions), UNKNOWN)
    by_state[states] = _routes_in(driver, owners, states)
    # A shield passes actions on as they are, but replaces some. Those are still masked.
    unchanged = np.arange(driver.n_actions)
    if (by_state == unchanged).all(axis=1).any():
        merges_actions = (np.diff(np.sort(by_state), axis=1) == 0).any(axis=1)
        by_state[merges_actions] = unchanged
    driver.mask_router = router = MaskRouter(owners, lambda: by_state[driver.states()])
    return router


def route_masks_by_trial(driver: StackDriver) -> MaskRouter | None:
    """The same for any stack. Each action is repeated, and its usual arrival is its route."""
    owners = _owners_below_wrappers(driver)
    if not owners:
        return None
    repeats = min(max(TRIAL_STEPS // driver.n_actions, 2), 100)
    route = np.zeros(driver.n_actions, np.int64)
    driver.restart(0)
    with _arrivals_at(owners, driver.n_copies) as arrivals:
        for action in range(driver.n_actions):
            seen = []
            for _ in range(repeats):
                driver.step(nests.row(driver.actions, np.full(driver.n_copies, action)))
                seen += arrivals[driver.moves >= 0].tolist()
            route[action] = _usual(np.array(seen[len(seen) // 4 :], np.int64))
    if (route == UNKNOWN).any():
        warn_of_masks(
            f"{_names(driver)} has no one action for each that it is given, so masks are used as "
            "it gives them; give it an action_masks of its own, or pass masked=False"
        )
        return None
    return _install_fixed(driver, owners, route)


def warn_of_masks(text: str) -> None:
    """Say that a result rests on a guess about the masks."""
    warn(Caveat("mismatch", text, "It rests on a guess about the agent's masks.", is_grave=True))


def _usual(arrivals: Ints) -> int:
    """The update that nearly always arrives, if any does. A wrapper may drop some."""
    updates = arrivals[arrivals != IDLE]
    if updates.size <= RARE * arrivals.size:
        return IDLE
    values, counts = np.unique(updates, return_counts=True)
    if counts.max() < CLEAR_MAJORITY * updates.size:
        return UNKNOWN
    return int(values[counts.argmax()])


def _install_fixed(driver: StackDriver, owners: list[Layer], route: Ints) -> MaskRouter | None:
    n_own_actions = gym.spaces.flatdim(layers.action_space_of(owners[0]))
    if np.array_equal(route, np.arange(n_own_actions)):
        return None
    routes = np.tile(route, (driver.n_copies, 1))
    driver.mask_router = router = MaskRouter(owners, lambda: routes)
    return router


def _routes_in(driver: StateDriver, owners: list[Layer], states: Ints) -> Ints:
    """The route in each of some states."""
    by_action = []
    for action in range(driver.n_actions):
        actions = nests.row(driver.actions, np.full(states.size, action))
        by_action.append(arrivals_in(driver, owners, states, actions))
    return np.column_stack(by_action)


def arrivals_in(driver: StateDriver, owners: list[Layer], states: Ints, actions: Nest) -> Ints:
    """What reaches the `owners` in each state, when the stack is given the matching action."""
    arrived = np.full(states.size, UNKNOWN)
    with _arrivals_at(owners, driver.n_copies) as arrivals:
        for group in driver.groups(states.size):
            driver.go_to(states[group])
            for _ in range(ATTEMPTS):  # a step may only reset
                driver.step_into(nests.row(actions, group), states[group])
                has_moved = driver.moves >= 0
                arrived[group[has_moved]] = arrivals[has_moved]
                if (arrived[group] != UNKNOWN).all():
                    break
    return arrived


def _owners_below_wrappers(driver: StackDriver) -> list[Layer]:
    """The layers that give the masks, if a wrapper above them may change discrete actions."""
    if not driver.with_masks or layers.is_transparent(driver.env):
        return []
    owners = _owners(driver.env)
    spaces = [layers.action_space_of(layer) for layer in (driver.env, *owners)]
    if not owners or owners[0] is driver.env:
        return []
    if all(isinstance(space, gym.spaces.Discrete) for space in spaces):
        return owners
    _check_actions_arrive_unchanged(driver, owners)
    return []


def _owners(layer: Layer) -> list[Layer]:
    if layers.is_vec_env(layer) and "batched_info" in vars(layer):
        return layers.bases(layer)  # `VecEnvAdapter` takes its masks from their info
    if isinstance(layer, gym.Env | VectorEnv) and hasattr(layer, "action_masks"):
        return [layer]
    return [owner for inner in layers.inner_layers(layer) for owner in _owners(inner)]


def _check_actions_arrive_unchanged(driver: StackDriver, owners: list[Layer]) -> None:
    """An action with several parts has no route, so a wrapper that always changes it is refused."""
    owner = owners[0]
    arrived: list[Nest] = []
    n_unchanged = 0
    driver.restart(0)
    with _tapping_step(owner, arrived.append):
        for action in range(driver.n_actions):
            driver.step(nests.row(driver.actions, np.full(driver.n_copies, action)))
            sent = nests.numbers(nests.row(driver.actions, action))
            if arrived:
                n_unchanged += np.array_equal(sent, nests.numbers(arrived[-1])[: sent.size])
    if not n_unchanged:
        raise ValueError(
            f"{_names(driver)} changes the actions, and the masks cannot follow; give it an "
            "action_masks of its own, or pass masked=False"
        )


@contextmanager
def _arrivals_at(owners: list[Layer], n_copies: int) -> Iterator[Ints]:
    """An array that holds, for each copy, the action that last reached its owner."""
    arrivals = np.full(n_copies, UNKNOWN)

    def note(copies: slice, start: int, action: Nest) -> None:
        arrivals[copies] = nests.as_array(action).ravel() - start

    with ExitStack() as stack:
        for i, owner in enumerate(owners):
            copies = slice(i, i + 1) if isinstance(owner, gym.Env) else slice(None)
            start = getattr(layers.action_space_of(owner), "start", 0)
            stack.enter_context(_tapping_step(owner, partial(note, copies, start)))
        yield arrivals


@contextmanager
def _tapping_step(layer: Layer, note: Callable[[Nest], None]) -> Iterator[None]:
    """Tell `note` of each action that `layer` is given."""
    had_own_step = "step" in vars(layer)
    step = layer.step

    def note_and_step(action: Nest) -> object:
        note(action)
        return step(action)

    layer.step = note_and_step
    try:
        yield
    finally:
        del layer.step
        if had_own_step:
            layer.step = step


def _names(driver: StackDriver) -> str:
    return " around ".join(layers.added_layer_names(driver.env))
