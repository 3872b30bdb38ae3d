"""Draw a fitted rule at work on the held-out part of its log."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from . import style

if TYPE_CHECKING:
    from ..deployment.outcome import Fit

WINDOW = 400


def replay_figure(fit: "Fit") -> Figure:
    """One run of the lossy channel, over the stretch that holds the first changes of level."""
    rule, levels, sensor = fit.rules[fit.chosen], fit.levels[fit.split :], fit.sensor
    begin = int(
        np.clip(np.argmax(levels != levels[0]) - WINDOW // 4, 0, max(levels.size - WINDOW, 0))
    )
    full = fit.n_levels if rule.policy.table.ndim == 4 else None
    env = fit.make_env("holdout", **vars(rule.link), n_levels=full)
    observation, info = env.reset(seed=0)
    rows = []
    for _ in range(min(begin + WINDOW, levels.size - 1)):
        action = int(rule.policy.table[tuple(observation)])
        rows.append((info["held"], observation[-1], action))
        observation, _, _, _, info = env.step(action)
    held, ages, sent = np.array(rows[begin:]).T
    slots = fit.split + begin + np.arange(held.size)
    values = fit.values[slots]

    figure = Figure((10, 5.2), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    if sensor["labels"]:
        bounds = np.arange(fit.n_levels + 1) - 0.5
        top.set_yticks(range(fit.n_levels), list(map(style.literal, sensor["labels"])))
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
    top.set_title(f"The {fit.chosen} rule on held-out readings", loc="left", fontsize=11)
    top.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.99))
    bottom.fill_between(slots, ages, step="mid", color="0.45", linewidth=0)
    bottom.set(xlabel="slot", ylabel="AoII (slots)", ylim=(0, None))
    for axes in (top, bottom):
        style.tidy(axes)
    return figure
