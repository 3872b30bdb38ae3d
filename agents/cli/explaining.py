"""The subcommand that says where an agent's gap comes from."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from token_envs.arrays import Env

from ..adapters.agents.actors import CallingConvention
from ..adapters.environments.loading import resolve
from ..adapters.environments.stacks import problem_of
from ..adapters.types import EnvLike
from ..learning.registry import LEARNERS, step_count
from ..policies.baselines import BASELINES
from ..policies.controller import Controller
from ..policies.policy import Policy
from ..support.errors import running_users_code
from ..support.files import MAX_JSON_BYTES, is_stored
from . import options
from .experiments import Steps

Agent = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="A policy file, a baseline, a learner, or module:name. That is anything which "
        "evaluate takes, or a function (env, checkpoints, seed) as for benchmark.",
    ),
]


def explain(
    env_id: options.Id,
    agent: Agent,
    settings: options.Settings = None,
    steps: Steps = None,
    seed: options.Seed = 0,
    discount: Annotated[
        float | None, typer.Option(help="Show what a perfect learner with this discount loses.")
    ] = None,
    horizon: options.Horizon = None,
    returns: Annotated[
        str | None,
        typer.Option(help="What a network gives: logits, values, probabilities, actions."),
    ] = None,
    batched: Annotated[bool | None, typer.Option(help="Whether it takes a batch.")] = None,
    masked: Annotated[bool | None, typer.Option(help="Whether it keeps to the masks.")] = None,
    deterministic: Annotated[
        bool | None, typer.Option(help="Whether to take its likeliest action.")
    ] = None,
    mistakes: Annotated[int, typer.Option(min=0, help="How many of the costliest to list.")] = 5,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Say where an agent's gap comes from."""
    from ..api.scoring import explainable
    from ..planning.horizon import checked_for_slots
    from ..planning.solver import discounted
    from ..scoring.explaining import report
    from ..scoring.explaining.diagnosis import explain_sensor

    options.check_outputs(plot=plot, source=Path(agent))
    env = options.environment(env_id, settings)
    model = explainable(problem_of(env))
    discounted(model, discount)  # a bad one is refused before any training
    if horizon is not None:
        checked_for_slots(model, horizon)
    flags = {
        "returns": returns,
        "batched": batched,
        "masked": masked,
        "deterministic": deterministic,
    }
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}

    with running_users_code(f"cannot use {agent}"):
        policy, stack, convention = _agent_named(agent, env, options.optional_value(steps), seed)
        why = explain_sensor(model, stack, policy, replace(convention, **given), discount, horizon)

    data = {"env_id": model.env_id, "parameters": model.parameters, "agent": agent}
    data |= report.as_document(why, mistakes)
    options.show(as_json, data, f"{why._title}\n{report.as_text(why, mistakes)}")
    if plot:
        why.plot(plot)


def _agent_named(
    name: str, env: Env, steps: int | None, seed: int
) -> tuple[object, EnvLike, CallingConvention]:
    """The agent, trained if it is a learner; the stack that it acts in; and how to read it."""
    from ..api.scoring import baseline
    from ..api.training import train
    from ..benchmarking.arguments import OWN_AGENT_STEPS
    from ..benchmarking.runs import trained

    if name in LEARNERS:
        return train(name, env, steps, seed, progress=True), env, CallingConvention()
    if name in BASELINES:
        agent: Any = baseline(name, env)
    elif Path(name).is_file():
        is_controller = is_stored(name, "controller", MAX_JSON_BYTES)
        agent = (Controller if is_controller else Policy).load(name, env)
    elif _names_an_object(name):
        agent = resolve(name.replace(".py:", ":"))
        if _trains(agent):
            return trained(
                agent, env, OWN_AGENT_STEPS if steps is None else step_count(steps), seed
            )
    else:
        raise ValueError(
            f"--agent must be a policy file, module:name, or one of "
            f"{', '.join([*BASELINES, *LEARNERS])}, got {name!r}"
        )
    if steps is not None:
        raise ValueError(f"--steps is for a learner, and {name} is not one")
    return agent, env, CallingConvention()


def _names_an_object(name: str) -> bool:
    module, colon, attribute = name.partition(":")
    return bool(colon) and all(map(str.isidentifier, f"{module}.{attribute}".split(".")))


def _trains(agent: object) -> bool:
    """Whether it is a function that needs (env, checkpoints, seed), and not just an observation."""
    return callable(agent) and _takes(agent, 3) and not _takes(agent, 1)


def _takes(function: Callable[..., object], n_arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except (TypeError, ValueError):
        return False
    return True
