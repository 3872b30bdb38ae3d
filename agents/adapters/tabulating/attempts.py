"""How often an agent picks a masked action, which the environment turns into idling."""

import numpy as np

from token_envs.arrays import Floats, Ints

from ...support.errors import ignoring_warnings
from ..agents.actors import Actor, Unreadable, actions_of
from ..environments.masks import arrivals_in
from ..environments.probing import NoTable
from ..environments.steering import StateDriver, chunks
from ..inspecting import layers, nests
from ..types import Nest
from .asking import ask


def masked_attempts(driver: StateDriver, actor: Actor, in_bulk: bool) -> Floats | None:
    """By state, the probability that the action which reaches the base is masked.

    None if the agent has no answer in a state where it can only idle, which scoring allows.
    """
    masks = driver.layout.masks.reshape(driver.layout.size, -1)
    attempts = np.zeros(len(masks))
    driver.restart(0)
    for states in chunks(np.flatnonzero(~masks.all(axis=1))):
        try:
            with ignoring_warnings():
                answers = ask(driver, actor, states, in_bulk)
        except (Unreadable, NoTable):
            return None
        if actor.is_discrete:
            rows, choices = np.nonzero(answers)
            weights = answers[rows, choices]
            actions = nests.row(driver.actions, choices)
        else:
            rows = np.arange(states.size)
            weights = np.ones(states.size)
            actions = actions_of(actor.space, answers)
        is_masked = ~masks[states[rows], _arrivals(driver, states[rows], actions)]
        attempts[states] = np.bincount(rows, weights * is_masked, states.size)
    return attempts


def _arrivals(driver: StateDriver, states: Ints, actions: Nest) -> Ints:
    if layers.is_transparent(driver.env):
        return np.asarray(actions, np.int64)
    return arrivals_in(driver, driver.bases, states, actions).clip(0)
