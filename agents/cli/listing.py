"""The subcommand that says what there is."""

import inspect
from typing import Any

from . import options


def listing(as_json: options.Json = False) -> None:
    """List the ids with their parameters, the learners, the baselines and the suites' tasks."""
    import gymnasium as gym

    from ..benchmarking.suite import SUITE, SUITES, TASKS
    from ..learning import LEARNERS, installed_learners
    from ..planning.fleets.baselines import FLEET_BASELINES
    from ..policies.baselines import BASELINES

    specs = [s for s in gym.registry.values() if str(s.entry_point).startswith("token_envs.")]
    installed = installed_learners()
    data = {
        "environments": {spec.id: _environment(spec) for spec in specs},
        "learners": {n: {"steps": s, "installed": n in installed} for n, s in LEARNERS.items()},
        "baselines": BASELINES,
        "suite": SUITE,
        "tasks": _tasks(TASKS),
        "fleet_baselines": FLEET_BASELINES,
        "suites": {name: _tasks(tasks) for name, tasks in SUITES.items()},
    }
    options.show(as_json, data, _text(data))


def _tasks(tasks: dict[str, Any]) -> dict[str, Any]:
    return {name: {"env_id": i, "parameters": own} for name, (i, own) in tasks.items()}


def _environment(spec: Any) -> dict[str, Any]:
    from token_envs.model import build

    from ..support.loading import resolve

    kind, given = resolve(spec.entry_point), dict(spec.kwargs)
    system = resolve(given.pop("system", kind))
    own, required = {}, []
    for source in [kind] if system is kind else [system, build, kind]:
        for name, p in inspect.signature(source).parameters.items() if callable(source) else ():
            if name in ("system", "env_id", "fleet") or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
                continue
            if name in given or p.default is not p.empty:
                own[name] = given.get(name, p.default)
            else:
                required.append(name)
    if system is not kind:
        own.setdefault("observation", given.get("observation", "discrete"))
    about = (inspect.getdoc(system) or "").partition("\n")[0].removeprefix(f"`{spec.id}`: ")
    return {"about": about, "required": required, "parameters": own}


def _text(data: dict[str, Any]) -> str:
    import textwrap

    def settings(parameters: dict[str, Any]) -> list[str]:
        shown = {
            n: f"[{len(v)} listed]" if isinstance(v, list) else v for n, v in parameters.items()
        }
        return [f"{name}={value}" for name, value in shown.items()]

    def section(title: str, rows: dict[str, str]) -> list[str]:
        width = max(map(len, rows))
        return ["", title, *(f"  {name:<{width}}  {text}" for name, text in rows.items())]

    lines = ["Environments (change a parameter with --set NAME=VALUE)"]
    for name, entry in data["environments"].items():
        words = [*(f"{n} (required)" for n in entry["required"]), *settings(entry["parameters"])]
        lines.append(f"  {name}: {entry['about']}")
        lines += [f"      {line}" for line in textwrap.wrap(", ".join(words), 74)]
    learners = {
        name: f"{entry['steps']:,} steps by default"
        + ("" if entry["installed"] else f"; needs the '{name}' extra")
        for name, entry in data["learners"].items()
    }
    lines += section("Learners", learners) + section("Baselines", data["baselines"])
    lines += section("Baselines of a fleet", data["fleet_baselines"])
    for suite, tasks in data["suites"].items():
        rows = {n: " ".join([e["env_id"], *settings(e["parameters"])]) for n, e in tasks.items()}
        lines += section(f"Tasks of the suite {suite}", rows)
    return "\n".join(lines)
