"""Choose the calling convention of an agent that has no table, by short runs from one seed."""

import math
from contextlib import suppress

import numpy as np

from token_envs.arrays import Floats

from ...support.errors import ignoring_warnings
from ..environments.driver import StackDriver
from ..environments.probing import NoTable, nearly_equal
from ..inspecting import nests
from ..isolation.snapshots import Snapshot
from ..types import Inputs
from .actors import Actor, Unreadable, sample
from .conventions import (
    no_convention,
    takes_other_sizes,
    two_conventions,
    without_coincidence,
)
from .own_policies import PolicyActor
from .predictors import ModelActor

TRIAL_STEPS = 1200
MEMORY_TEST_STEPS = 200
FEWEST_STEPS = 100


def agreed_actor(driver: StackDriver, actors: list[Actor]) -> Actor:
    """The convention to run: the only one that works, or the first of two that act alike."""
    if len(actors) > 1:
        actors = _working(driver, actors)
    actor = actors[0]
    try:
        if not actor.batched and driver.n_copies > 1:
            _check_copies_stay_apart(driver, actor)
        if actor.convention.deterministic and not _can_be_told_not_to_draw(actor):
            _check_does_not_draw(driver, actor)
    except Unreadable as error:
        raise no_convention(actors, [error]) from error.__cause__
    return actor


def _working(driver: StackDriver, actors: list[Actor]) -> list[Actor]:
    """The conventions that work. They are refused unless they act alike."""
    driver.restart(0)
    if actors[0].declares_batch and takes_other_sizes(actors[0], driver.inputs()):
        return actors[:1]
    actors = without_coincidence(actors, driver.inputs())

    working = []
    histories = []
    errors = []
    for actor in actors:
        try:
            histories.append(_actions_in_trial(driver, actor))
            working.append(actor)
        except Unreadable as error:
            errors.append(error)
    if not working:
        raise no_convention(actors, errors)
    if not nearly_equal(histories[0], histories[-1]):
        raise two_conventions(working[0])
    return working


def _actions_in_trial(driver: StackDriver, actor: Actor) -> Floats:
    rng = np.random.default_rng(0)
    history = []
    driver.restart(0)
    actor.begin_run()
    with ignoring_warnings():
        for _ in range(max(TRIAL_STEPS // driver.n_copies, FEWEST_STEPS)):
            actions = actor.act(driver, rng)
            history.append(nests.numbers(actions))
            driver.step(actions)
    return np.concatenate(history)


def _check_copies_stay_apart(driver: StackDriver, actor: Actor) -> None:
    """Refuse an agent with memory that is asked copy by copy, which would mix the copies up.

    Without memory, it gives the same answers when it is asked in the reverse order.
    """
    rng = np.random.default_rng(0)
    observations = []
    masks = []
    driver.restart(0)
    actor.begin_run()
    for _ in range(math.ceil(MEMORY_TEST_STEPS / driver.n_copies)):
        inputs = driver.inputs()
        observations += inputs.observations
        masks += inputs.masks
        driver.step(actor.act(driver, rng))

    before = Snapshot(actor.agent)
    with suppress(NoTable):  # its memory is a state that each copy keeps for itself
        forwards = actor.answers(Inputs(observations, masks))
        backwards = actor.answers(Inputs(observations[::-1], masks[::-1]))
        if not (np.array_equal(forwards, backwards[::-1]) or before.has_drawn()):
            raise ValueError(
                f"{actor.name} has memory, so it cannot serve {driver.n_copies} copies in turn; "
                "pass a single environment, or say batched=True if it takes the whole batch"
            )


def _can_be_told_not_to_draw(actor: Actor) -> bool:
    if isinstance(actor, ModelActor):
        return "deterministic" in actor.keywords
    return isinstance(actor, PolicyActor)


def _check_does_not_draw(driver: StackDriver, actor: Actor) -> None:
    """Refuse `deterministic=True` for an agent whose actions depend on its generators' seeds."""
    rng = np.random.default_rng(0)
    driver.restart(0)
    for step in range(MEMORY_TEST_STEPS):
        inputs = driver.inputs()
        before = Snapshot(actor.agent)
        first = actor.answers(inputs)
        if before.has_drawn():
            before.restore()
            before.reseed(step)
            if not nearly_equal(first, actor.answers(driver.inputs())):
                raise ValueError(
                    f"deterministic=True cannot be obeyed, because {actor.name} draws its own "
                    "actions; leave it out, or have the agent return its probabilities"
                )
        driver.step(sample(actor.space, first, rng))
