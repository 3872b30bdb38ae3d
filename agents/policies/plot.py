"""Draw a policy's table."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..support import style
from .policy import Policy

KEY = "dark: update    white: idle    grey: masked"


def policy_figure(policy: Policy, title: str) -> Figure:
    figure = Figure((7.5, 4.8), layout="constrained")
    draw_policy(figure, policy)
    figure.suptitle(style.literal(title.replace(" (", "\n(", 1)), fontsize=10)
    figure.supxlabel(KEY, fontsize=9)
    return figure


def draw_policy(figure: Any, policy: Policy) -> None:
    """The age runs across and the buckets run up. Other fields get panels if they are small."""
    layout, names = policy.layout, list(policy.layout.fields)
    across = layout.age or names[-1]
    panels = [name for name in layout.system_fields if name != across]
    if math.prod(len(layout.fields[name]) for name in panels) > 4:
        panels = []
    up = [name for name in names if name != across and name not in panels]
    table = np.ma.array(policy.table, mask=~layout.allowed)
    table = table.transpose([names.index(name) for name in (*panels, *up, across)])
    ages, colours = layout.fields[across], colormaps["Blues"].with_extremes(bad="0.8", under="w")
    keys = list(np.ndindex(table.shape[: len(panels)]))
    for key, axes in zip(
        keys, figure.subplots(1, len(keys), squeeze=False, sharey=True)[0], strict=True
    ):
        image = table[key].reshape(-1, len(ages))
        outer = layout.fields[up[0]] if up else range(1)
        extent = (ages[0] - 0.5, ages[-1] + 0.5, outer[0] - 0.5, outer[-1] + 0.5)
        axes.imshow(
            image,
            colours,
            vmin=1e-12,
            vmax=1,
            origin="lower",
            aspect="auto",
            extent=extent,
            interpolation="nearest",
        )
        for edge in outer[1:] if len(up) > 1 and len(outer) <= 12 else ():
            axes.axhline(edge - 0.5, color="0.5", linewidth=0.6)
        title = ", ".join(f"{n} = {layout.fields[n][i]}" for n, i in zip(panels, key, strict=True))
        axes.set_title(title, fontsize=9)
        axes.set(xlabel=across, ylabel=style.literal(", then ".join(up)))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
        if not up:
            axes.set_yticks([])
        axes.label_outer()
