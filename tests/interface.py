"""Describe the public interface as JSON, and say what a later description has lost.

To pin a release:  python tests/interface.py > tests/data/interfaces/COMMIT.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from importlib import import_module

import gymnasium as gym
import numpy as np
import typer

import token_agents as ta
from token_agents.cli import app, main

MODULES = (
    "token_envs",
    "token_envs.wrappers",
    "token_envs.jax",
    "token_agents",
    "token_agents.sb3",
    "token_agents.jax",
)
LEARNERS = ("model_based", "q_learning", "ppo", "fleets.q_learning", "fleets.ppo")
AOII = "TokenAoII-v0"
TWO_RATE = "TokenTwoRateAoI-v0"
FLEET = "TokenFleet-v0"
SENSORS = [{"id": "TokenAoI-v0", "b_max": 1, "delta_max": 4, "count": 2}]
WAVE = np.sin(np.random.default_rng(0).normal(0, 0.2, 400).cumsum())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "(required)"


def signature(function):
    """Each parameter's position (None if it has none), kind and default."""
    found = {}
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        variadic = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        found[p.kind.name if variadic else p.name] = {
            "position": position if p.kind.name in POSITIONAL else None,
            "default": None if variadic else REQUIRED if p.default is p.empty else repr(p.default),
        }
    return found


def members(thing):
    """The public attributes of an object or a class, but for those of other libraries' classes."""
    kind = thing if inspect.isclass(thing) else type(thing)
    own = [base for base in kind.__mro__ if base.__module__.startswith("token_")]
    names = {name for base in own for name in vars(base)}
    names |= set() if thing is kind else set(getattr(thing, "__dict__", ()))
    found = {}
    for name in sorted(names):
        value = inspect.getattr_static(thing, name)
        if name == "__call__" or not name.startswith("_"):
            method = inspect.isfunction(value) or isinstance(value, classmethod)
            found[name] = {"parameters": signature(getattr(kind, name))} if method else {}
    return found


def names():
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            entry = found[f"{module.__name__}.{name}"] = {}
            if inspect.isclass(value):
                bases = (base for base in value.__mro__ if not base.__module__.startswith("token_"))
                entry |= {"members": members(value), "bases": {b.__name__: {} for b in bases}}
            if not (inspect.isclass(value) and issubclass(value, Exception)):
                entry["parameters"] = signature(value)
    return found


def results():
    things = sensor_results() | experiment_results() | fleet_results() | rule_results()
    things |= explanation_results() | jax_results()
    return {name: members(thing) for name, thing in things.items()}


def sensor_results():
    env, two = gym.make(AOII), gym.make(TWO_RATE, b_max=None)
    best, bound, model = ta.solve(env), ta.solve_constrained(two), env.unwrapped.model
    fitted, comparison = ta.fit(WAVE, 0.2, levels=2, delta_max=5), ta.compare(env, [])
    adapter = import_module("token_agents.sb3").VecEnvAdapter(gym.make_vec(AOII, 2))
    return {
        "solve": best,
        "solve.distribution": best.distribution(),
        "solve.policy": best.policy,
        "solve.policy.thresholds": best.policy.thresholds,
        "solve_constrained": bound,
        "solve_constrained.four_policy_mixture": bound.four_policy_mixture(),
        "smallest_bucket": ta.smallest_bucket(env, 0.5),
        "evaluate": ta.evaluate(env, best.policy),
        "simulate": ta.simulate(env, best.policy, 10, 2),
        "baseline(uniform)": ta.baseline("uniform", env),
        "compare": comparison,
        "compare.rows": comparison.rows[0],
        "to_matrices": ta.to_matrices(env),
        "read_log": ta.read_log("log.csv"),
        "fit": fitted,
        "fit.rules": fitted.rules["aoii"],
        "fit.replay": fitted.replay["aoii"],
        "fit.link": fitted.link,
        "benchmark": ta.BenchmarkResults.load("results"),
        "RecordRegret": ta.RecordRegret(env),
        "VecEnvAdapter": adapter,
        "ExactGapCallback": import_module("token_agents.sb3").ExactGapCallback(env),
        "env.unwrapped": env.unwrapped,
        "envs.unwrapped": adapter.envs.unwrapped,
        "model": model,
        "model.system": model.system,
        "model.buckets": model.buckets[0],
        "model.layout": model.layout,
        "whittle_indices": ta.whittle_indices(env),
        "LogReplay-v0": gym.make("LogReplay-v0", levels=[0, 1, 0]).unwrapped,
    }


def explanation_results():
    from stable_baselines3 import DQN

    env = gym.make("TokenAoI-v0")
    trapped = ta.explain(env, lambda observation: 5 <= observation[1] < 25)
    return {
        "explain": trapped,
        "explain.mistakes": trapped.mistakes(1)[0],
        "explain.trap": trapped.trap,
        "explain.critic": ta.explain(env, DQN("MlpPolicy", env, buffer_size=1, seed=0)).critic,
        "evaluate(horizon)": ta.evaluate(env, trapped.score.policy, horizon=5),
    }


def jax_results():
    env, params = import_module("token_envs.jax").make(AOII)
    _, state = env.reset(import_module("jax").random.key(0), params)
    oracle = import_module("token_agents.jax").oracle(env)
    return {"jax.env": env, "jax.params": params, "jax.state": state, "jax.oracle": oracle}


def experiment_results():
    return {"sweep": ta.sweep(AOII, {"b_max": [1, 2]}, jobs=1)}


def fleet_results():
    env = gym.make(FLEET, sensors=SENSORS)
    best = ta.solve(env)
    relaxed = ta.solve_relaxed(env)
    comparison = ta.compare(env, [])
    return {
        "fleet": env.unwrapped,
        "fleet.copies": env.unwrapped.copies,
        "fleet.model": env.unwrapped.model,
        "fleet.model.layout": env.unwrapped.model.layout,
        "fleets": gym.make_vec(FLEET, 2, sensors=SENSORS).unwrapped,
        "solve(fleet)": best,
        "solve(fleet).policy": best.policy,
        "solve_relaxed": relaxed,
        "solve_relaxed.policy": relaxed.policy,
        "baseline(round_robin)": ta.baseline("round_robin", env),
        "baseline(random, fleet)": ta.baseline("random", env),
        "evaluate(fleet)": ta.evaluate(env, best.policy),
        "simulate(fleet)": ta.simulate(env, best.policy, 10, 2),
        "compare(fleet)": comparison,
        "compare(fleet).rows": comparison.rows[0],
    }


def rule_results():
    tuned = ta.tune(WAVE, rate=0.2)
    things = {"tune": tuned, "tune.rule": tuned.rule, "tune.rule.sender": tuned.rule.sender()}
    things |= {f"tune.replay.{name}": replay for name, replay in tuned.replay.items()}
    things |= {f"tune.platforms.{name}": each for name, each in tuned.platforms.items()}
    return things


def rows():
    """The keys of the tables that results hold."""
    results = ta.BenchmarkResults.load("results")
    return {
        "sweep": keys(ta.sweep(AOII, {"b_max": [1]}, jobs=1).rows),
        "benchmark.rows": keys(results.rows),
        "benchmark.cells": keys([cell | {"fingerprint": {}} for cell in results.cells]),
        "benchmark.references": keys(results.references),
    }


def settings():
    classes = {name: import_module(f"token_agents.learning.{name}").Settings for name in LEARNERS}
    return {
        name: {field.name: {"default": repr(field.default)} for field in dataclasses.fields(kind)}
        for name, kind in classes.items()
    }


def environments():
    found = {}
    for name, spec in gym.registry.items():
        built_in = str(spec.kwargs.get("system", spec.entry_point)).startswith("token_envs.")
        if built_in:
            entry = found[name] = json.loads(spec.to_json())
            entry["parameters"] = signature(
                gym.envs.registration.load_env_creator(spec.entry_point)
            )
            if "system" in spec.kwargs:
                env = gym.make(name)
                entry["defaults"] = env.unwrapped.model.parameters
                entry["info"] = keys(env.reset()[1])
            elif name == FLEET:
                entry["info"] = keys(gym.make(name).reset()[1])
    return found


def flags():
    def describe(command):
        found, arguments = {}, 0
        for p in command.params:
            default = REQUIRED if p.required else repr(p.default)
            if p.param_type_name == "argument":
                found[f"argument {arguments}"], arguments = {"default": default}, arguments + 1
            else:
                details = {"default": default, "flag": p.is_flag, "repeats": p.multiple}
                found |= dict.fromkeys(p.opts, details)
        return {"parameters": found}

    group = typer.main.get_command(app)
    return {name: describe(command) for name, command in group.commands.items()}


def keys(data):
    """The keys of JSON at every depth. The items of a list are taken together."""
    if isinstance(data, dict):
        return {key: keys(value) for key, value in data.items()}
    return (
        {key: sub for item in data for key, sub in keys(item).items()} if type(data) is list else {}
    )


def outputs():
    commands = [
        f"solve {AOII} --save policy.json",
        f"solve {AOII} --set b_max=none",
        f"size {AOII} --within 50%",
        f"compare {AOII} --learner model_based --steps 5",
        "benchmark --out results --agent greedy,builtins:len --task aoii --seeds 1 --jobs 1",
        "fit log.csv --rate 0.2 --levels 2 --delta-max 5",
        "export policy.json --c rule.h",
        "list",
        f"solve {AOII} --discount 0.9",
        "solve TokenPower-v0 --set delta_max=20",
        f"solve {FLEET} --set n_sensors=1",
        f"solve {FLEET} --set n_sensors=2 --method relaxed",
        f"compare {FLEET} --set n_sensors=1 --learner model_based --steps 5",
        f"sweep {AOII} --over b_max=1,2 --jobs 1",
        f"budgets {AOII} --out budgets --learner model_based --steps 5 --seeds 1 --jobs 1",
        "inspect log.csv",
        "inspect timed.csv",
        "tune timed.csv --rate 0.2 --save rule.json",
        "export rule.json --c tuned.h --esphome tuned.yaml",
        f"explain {AOII} --agent greedy --discount 0.9",
    ]
    found = {}
    for command in commands:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            code = main([*command.split(), "--json"])
        found[command] = {"exit code": code, "keys": keys(json.loads(out.getvalue()))}
    return found


def describe():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.savetxt("log.csv", WAVE, "%.4f", header="value", comments="")
        seconds = 1_700_000_000 + 60 * np.arange(WAVE.size)
        timed = np.column_stack([seconds, WAVE])
        np.savetxt("timed.csv", timed, "%d,%.4f", header="time,value", comments="")
        parts = (names, settings, environments, flags, outputs, results, rows)
        return json.loads(json.dumps({part.__name__: part() for part in parts}))


def losses(old, new, path=""):
    """What a program written against `old` would miss in `new`. Additions are no loss."""
    if not isinstance(old, dict) or not isinstance(new, dict):
        gained = (path.endswith("/default") and old == REQUIRED) or (
            path.endswith("/position") and old is None
        )
        if old != new and not gained:
            yield f"{path} was {old}, and is now {new}"
        return
    for key in old:
        if key in new:
            yield from losses(old[key], new[key], f"{path}/{key}")
        else:
            yield f"{path}/{key} is gone"
    for key in new.keys() - old.keys() if path.endswith("/parameters") else ():
        if isinstance(new[key], dict) and new[key].get("default") == REQUIRED:
            yield f"{path}/{key} is new, and must be given"


if __name__ == "__main__":
    # One line for each entry keeps the file short and its changes readable.
    sections = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n }"
        for title, entries in describe().items()
    )
    print("{\n" + ",\n".join(sections) + "\n}")
