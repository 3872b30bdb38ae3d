"""The subcommand that says what there is."""

import inspect
from typing import Any

from . import options


def listing(as_json: options.Json = False) -> None:
    """List the ids with their parameters, the learners, the baselines and the suite's tasks."""
    import gymnasium as gym

    from ..benchmarking.suite import SUITE, TASKS
    from ..learning import LEARNERS, installed_learners
    from ..policies.baselines import BASELINES

    specs = [s for s in gym.registry.values() if str(s.entry_point).startswith("token_envs.")]
    installed = installed_learners()
    data = {
        "environments": {spec.id: _environment(spec) for spec in specs},
        "learners": {n: {"steps": s, "installed": n in installed} for n, s in LEARNERS.items()},
        "baselines": BASELINES,
        "suite": SUITE,
        "tasks": {name: {"env_id": i, "parameters": own} for name, (i, own) in TASKS.items()},
    }
    options.show(as_json, data, _text(data))


def _environment(spec: Any) -> dict[str, Any]:
    from token_envs.model import build

    from ..support.loading import resolve

    kind, given = resolve(spec.entry_point), dict(spec.kwargs)
    system = resolve(given.pop("system", kind))
    own, required = {}, []
    for source in [kind] if system is kind else [system, build, kind]:
        for name, p in inspect.signature(source).parameters.items() if callable(source) else ():
            if name in ("system", "env_id") or p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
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
        return [f"{name}={value}" for name, value in parameters.items()]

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
    tasks = {
        name: " ".join([entry["env_id"], *settings(entry["parameters"])])
        for name, entry in data["tasks"].items()
    }
    lines += section("Learners", learners) + section("Baselines", data["baselines"])
    return "\n".join(lines + section(f"Tasks of the suite {data['suite']}", tasks))
