"""The subcommand that says what there is."""

import inspect
import textwrap

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from token_envs.model import build

from ..adapters.environments.loading import resolve
from ..benchmarking.suite import SUITE, SUITES, TASKS, Tasks
from ..learning.registry import LEARNERS, installed_learners
from ..policies.baselines import BASELINES
from ..support.files import Document
from ..support.text import labelled
from . import options

# The arguments that environments pass among themselves.
INTERNAL = ("system", "env_id", "fleet")


def listing(as_json: options.Json = False) -> None:
    """List the ids with their parameters, the learners, the baselines and the suites' tasks."""
    from ..fleets.planning.baselines import FLEET_BASELINES

    environments = {}
    for spec in gym.registry.values():
        if str(spec.entry_point).startswith("token_envs."):
            environments[spec.id] = _environment(spec)
    installed = installed_learners()
    learners = {
        name: {"steps": steps, "installed": name in installed} for name, steps in LEARNERS.items()
    }
    data = {
        "environments": environments,
        "learners": learners,
        "baselines": BASELINES,
        "suite": SUITE,
        "tasks": _tasks(TASKS),
        "fleet_baselines": FLEET_BASELINES,
        "suites": {name: _tasks(tasks) for name, tasks in SUITES.items()},
    }
    options.show(as_json, data, _text(data))


def _tasks(tasks: Tasks) -> Document:
    return {
        name: {"env_id": env_id, "parameters": parameters}
        for name, (env_id, parameters) in tasks.items()
    }


def _environment(spec: EnvSpec) -> Document:
    """What an id is about, and the parameters that it takes."""
    env_class = resolve(spec.entry_point)
    registered = dict(spec.kwargs)
    has_system = "system" in registered
    subject = resolve(registered.pop("system", env_class))
    takers = [subject, build, env_class] if has_system else [env_class]

    defaults = {}
    required = []
    for taker in filter(callable, takers):
        for name, parameter in inspect.signature(taker).parameters.items():
            is_variadic = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if is_variadic or name in INTERNAL:
                continue
            default = registered.get(name, parameter.default)
            if default is parameter.empty:
                required.append(name)
            else:
                defaults[name] = default
    if has_system:
        defaults.setdefault("observation", registered.get("observation", "discrete"))

    first_line, _, _ = (inspect.getdoc(subject) or "").partition("\n")
    about = first_line.removeprefix(f"`{spec.id}`: ")
    return {"about": about, "required": required, "parameters": defaults}


def _text(data: Document) -> str:
    lines = ["Environments (change a parameter with --set NAME=VALUE)"]
    for env_id, entry in data["environments"].items():
        words = [f"{name} (required)" for name in entry["required"]]
        words += _settings(entry["parameters"])
        lines.append(f"  {env_id}: {entry['about']}")
        lines += [f"      {line}" for line in textwrap.wrap(", ".join(words), 74)]

    learners = {}
    for name, entry in data["learners"].items():
        learners[name] = f"{entry['steps']:,} steps by default"
        if not entry["installed"]:
            learners[name] += f"; needs the '{name}' extra"
    lines += _section("Learners", learners)
    lines += _section("Baselines", data["baselines"])
    lines += _section("Baselines of a fleet", data["fleet_baselines"])

    for suite, tasks in data["suites"].items():
        rows = {}
        for name, task in tasks.items():
            rows[name] = " ".join([task["env_id"], *_settings(task["parameters"])])
        lines += _section(f"Tasks of the suite {suite}", rows)
    return "\n".join(lines)


def _settings(parameters: Document) -> list[str]:
    settings = []
    for name, value in parameters.items():
        shown = f"[{len(value)} listed]" if isinstance(value, list) else value
        settings.append(f"{name}={shown}")
    return settings


def _section(title: str, rows: dict[str, str]) -> list[str]:
    return ["", title, *(f"  {line}" for line in labelled(rows))]
