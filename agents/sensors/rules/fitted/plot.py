"""Draw a fitted rule at work on the held-out part of its log."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from token_envs.arrays import Floats, Ints

from ....policies.policy import Policy
from ....support import style
from ..report import start_of_stretch

WINDOW = 400  # slots


def replay_figure(env: Any, policy: Policy, readings: Floats, split: int) -> Figure:
    """One run of the lossy channel, over the stretch that holds the first changes of level.

    `env` replays the slots from `split` on.
    """
    levels = env.unwrapped.levels
    sensor = policy.origin["sensor"]
    begin = start_of_stretch(levels, WINDOW)
    end = min(begin + WINDOW, levels.size - 1)
    held, ages, actions = _one_run(env, policy, end)[begin:].T
    slots = split + np.arange(begin, end)
    values = readings[slots]
    sent = actions > 0

    figure = Figure((10, 5.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    if sensor["labels"]:
        n_levels = len(sensor["labels"])
        bounds = np.arange(n_levels + 1) - 0.5
        top.set_yticks(range(n_levels), list(map(style.literal, sensor["labels"])))
    else:
        bounds = _level_bounds(sensor["edges"], values)
    top.fill_between(
        slots,
        bounds[held],
        bounds[held + 1],
        step="mid",
        color=style.COLOURS[6],
        alpha=0.45,
        linewidth=0,
        label="the receiver's level",
    )
    top.plot(slots, values, color="black", linewidth=0.9, label="readings", drawstyle="steps-mid")
    top.plot(
        slots[sent], values[sent], "o", color=style.COLOURS[2], markersize=4.5, label="updates sent"
    )
    top.set(ylabel=style.literal(sensor["name"]))
    top.set_title(f"The {policy.origin['rule']} rule on held-out readings", loc="left", fontsize=11)
    top.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.99))

    bottom.fill_between(slots, ages, step="mid", color="0.45", linewidth=0)
    bottom.set(xlabel="slot", ylabel="AoII (slots)", ylim=(0, None))
    for axes in (top, bottom):
        style.tidy(axes)
    return figure


def _one_run(env: Any, policy: Policy, n_slots: int) -> Ints:
    """For each slot: the receiver's level, the age and the action."""
    observation, info = env.reset(seed=0)
    rows = []
    for _ in range(n_slots):
        action = int(policy.table[tuple(observation)])
        rows.append((info["held"], observation[-1], action))
        observation, _, _, _, info = env.step(action)
    return np.array(rows)


def _level_bounds(edges: list[float], values: Floats) -> Floats:
    """The edges, with a bottom for the lowest level and a top for the highest."""
    margin = 0.05 * (np.ptp(values) or 1)
    bottom = min(values.min(), edges[0]) - margin
    top = max(values.max(), edges[-1]) + margin
    return np.array([bottom, *edges, top])
