"""Draw a fitted rule at work on the held-out part of its log."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from token_envs.arrays import Floats

from ...policies.policy import Policy
from ...support import style

WINDOW = 400


def replay_figure(env: Any, policy: Policy, readings: Floats, split: int, n_levels: int) -> Figure:
    """One run of the lossy channel, over the stretch that holds the first changes of level.

    `env` replays the slots from `split` on.
    """
    levels, sensor = env.unwrapped.levels, policy.origin["sensor"]
    begin = int(
        np.clip(np.argmax(levels != levels[0]) - WINDOW // 4, 0, max(levels.size - WINDOW, 0))
    )
    observation, info = env.reset(seed=0)
    rows = []
    for _ in range(min(begin + WINDOW, levels.size - 1)):
        action = int(policy.table[tuple(observation)])
        rows.append((info["held"], observation[-1], action))
        observation, _, _, _, info = env.step(action)
    held, ages, sent = np.array(rows[begin:]).T
    slots = split + begin + np.arange(held.size)
    values = readings[slots]

    figure = Figure((10, 5.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    if sensor["labels"]:
        bounds = np.arange(n_levels + 1) - 0.5
        top.set_yticks(range(n_levels), list(map(style.literal, sensor["labels"])))
    else:
        pad, edges = 0.05 * (np.ptp(values) or 1), sensor["edges"]
        bounds = np.array(
            [min(values.min(), edges[0]) - pad, *edges, max(values.max(), edges[-1]) + pad]
        )
    view = {"color": style.COLOURS[6], "alpha": 0.45, "linewidth": 0, "step": "mid"}
    top.fill_between(slots, bounds[held], bounds[held + 1], label="the receiver's level", **view)
    top.plot(slots, values, color="black", linewidth=0.9, label="readings", drawstyle="steps-mid")
    top.plot(
        slots[sent > 0],
        values[sent > 0],
        "o",
        color=style.COLOURS[2],
        markersize=4.5,
        label="updates sent",
    )
    top.set(ylabel=style.literal(sensor["name"]))
    top.set_title(f"The {policy.origin['rule']} rule on held-out readings", loc="left", fontsize=11)
    top.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.99))
    bottom.fill_between(slots, ages, step="mid", color="0.45", linewidth=0)
    bottom.set(xlabel="slot", ylabel="AoII (slots)", ylim=(0, None))
    for axes in (top, bottom):
        style.tidy(axes)
    return figure
