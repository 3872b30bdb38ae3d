"""List the calling conventions that an agent may have. Those that work must agree.

A function that is scored through a batch may be written for that batch, or for one observation.
So may a network or a `predict`, wherever it is scored.
"""

from collections.abc import Sequence
from typing import TypeGuard

import gymnasium as gym

from ...policies.controller import NumberedController
from ...policies.policy import Policy
from ...support.errors import ignoring_warnings
from ..environments.probing import NoTable
from ..inspecting import nests
from ..types import Agent, Inputs, Layer
from .actors import Actor, CallingConvention, FunctionActor, NetworkActor, Unreadable
from .own_policies import OwnPolicy
from .predictors import ModelActor, has_librarys_predict


def actors_for(agent: Agent, env: Layer, convention: CallingConvention) -> list[Actor]:
    """Each convention that the caller's arguments leave open, the quickest to tabulate first."""
    kind = _kind_of(agent, convention)
    if convention.batched is not None:
        ways = [bool(convention.batched)]
    elif kind is FunctionActor:
        ways = [False] if isinstance(env, gym.Env) else [False, True]
    elif kind is ModelActor and has_librarys_predict(agent):
        ways = [True]
    else:
        ways = [True, False]
    return [kind(agent, env, convention, batched) for batched in ways]


def without_coincidence(actors: list[Actor], inputs: Inputs) -> list[Actor]:
    """Drop a batched convention that only seems to work. `inputs` has a row for each copy.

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
    """Whether a batched convention also works on batches that are one and two rows longer."""
    for extra in (1, 2):
        observations = inputs.observations + extra * inputs.observations[:1]
        if not _can_answer(actor, Inputs(observations, inputs.masks + extra * inputs.masks[:1])):
            return False
    return True


def two_conventions(actor: Actor) -> ValueError:
    """The refusal of an agent whose conventions both work, and disagree."""
    return ValueError(
        f"{actor.name} can be called on one observation or on a batch, and does not act the same "
        "in both ways. Say which it was written for, with batched=False or batched=True"
    )


class NoConvention(ValueError):
    """An agent has no answer somewhere, however it is called."""


def no_convention(actors: Sequence[Actor], errors: Sequence[Unreadable]) -> ValueError:
    """The refusal of an agent that cannot be read in any of the ways that were tried."""
    message = ". Also, ".join(dict.fromkeys(map(str, errors)))
    first, *others = actors
    is_untried = not (others or first.batched) and first.convention.batched is None
    if is_untried and errors[0].__cause__ is not None:
        message += ". If it takes a batch, say so with batched=True"
    refusal = NoConvention(message)
    refusal.__cause__ = errors[0].__cause__
    return refusal


def _kind_of(agent: Agent, convention: CallingConvention) -> type[Actor]:
    has_predict = callable(getattr(agent, "predict", None))
    if isinstance(agent, type) or not (has_predict or callable(agent)):
        raise ValueError(
            f"a policy must be a Policy, a function of the observation, a torch module, or a model "
            f"with predict(), got {agent!r}"
        )
    if convention.returns is None:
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


def has_own_table(agent: Agent) -> TypeGuard[OwnPolicy]:
    """Whether it is one of this package's policies for one sensor, and answers everywhere."""
    return isinstance(agent, Policy) or (
        isinstance(agent, NumberedController) and agent._is_complete
    )
