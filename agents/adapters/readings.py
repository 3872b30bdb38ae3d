"""List the ways in which an agent can be read. None is preferred: those that work must agree.

A function that is scored through a batch may be written for that batch, or for one observation.
So may a network or a `predict`, wherever it is scored.
"""

from collections.abc import Sequence

import gymnasium as gym

from ..support.errors import ignoring_warnings
from . import nests
from .actors import Actor, FunctionActor, NetworkActor, Unreadable
from .predictors import ModelActor, has_librarys_predict
from .probing import NoTable
from .types import Agent, Inputs, Layer, Reading


def readings_of(agent: Agent, env: Layer, reading: Reading) -> list[Actor]:
    """Each reading that the caller's arguments leave open, the quickest to tabulate first."""
    kind = _kind_of(agent, reading)
    if reading.batched is not None:
        ways = [bool(reading.batched)]
    elif kind is FunctionActor:
        ways = [False] if isinstance(env, gym.Env) else [False, True]
    elif kind is ModelActor and has_librarys_predict(agent):
        ways = [True]
    else:
        ways = [True, False]
    return [kind(agent, env, reading, batched) for batched in ways]


def without_coincidence(actors: list[Actor], inputs: Inputs) -> list[Actor]:
    """Drop a batched reading that only seems to work. `inputs` has a row for each copy.

    Given two copies with two fields, `observation[1] >= 8` returns two actions. Given three, it
    still does, which shows that it was written for one observation.
    """
    if len(actors) == 1 or len(inputs.observations) == 1:
        return actors
    single, batched = sorted(actors, key=lambda actor: actor.batched)
    if _can_answer(single, inputs) and not takes_other_sizes(batched, inputs):
        return [single]
    return actors


def takes_other_sizes(actor: Actor, inputs: Inputs) -> bool:
    """Whether a batched reading also works on batches that are one and two rows longer."""
    for extra in (1, 2):
        observations = inputs.observations + extra * inputs.observations[:1]
        if not _can_answer(actor, Inputs(observations, inputs.masks + extra * inputs.masks[:1])):
            return False
    return True


def two_readings(actor: Actor) -> ValueError:
    """The refusal of an agent whose readings both work, and disagree."""
    return ValueError(
        f"{actor.name} can be called on one observation or on a batch, and does not act the same "
        "in both ways. Say which it was written for, with batched=False or batched=True"
    )


def no_reading(actors: Sequence[Actor], errors: Sequence[Unreadable]) -> ValueError:
    """The refusal of an agent that cannot be read in any of the ways that were tried."""
    message = ". Also, ".join(dict.fromkeys(map(str, errors)))
    first, *others = actors
    is_untried = not (others or first.batched) and first.reading.batched is None
    if is_untried and errors[0].__cause__ is not None:
        message += ". If it takes a batch, say so with batched=True"
    refusal = ValueError(message)
    refusal.__cause__ = errors[0].__cause__
    return refusal


def _kind_of(agent: Agent, reading: Reading) -> type[Actor]:
    has_predict = callable(getattr(agent, "predict", None))
    if isinstance(agent, type) or not (has_predict or callable(agent)):
        raise ValueError(
            f"a policy must be a Policy, a function of the observation, a torch module, or a model "
            f"with predict(), got {agent!r}"
        )
    if reading.returns is None:
        return ModelActor if has_predict else FunctionActor
    if not callable(agent) and has_librarys_predict(agent):
        raise ValueError(f"returns= is for a torch module or a function, got {agent!r}")
    return NetworkActor


def _can_answer(actor: Actor, inputs: Inputs) -> bool:
    observations = list(nests.copied(tuple(inputs.observations)))
    try:
        with ignoring_warnings():
            actor.answers(Inputs(observations, inputs.masks))
    except Unreadable:
        return False
    except NoTable:
        return True
    return True
