"""Draw a policy's table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from token_envs.arrays import Floats

from ..support import style
from .policy import Policy

MASKED = (0.8, 0.8, 0.8)


def policy_figure(policy: Policy, title: str) -> Figure:
    figure = Figure((7.5, 4.8), layout="constrained")
    draw_policy(figure, policy)
    figure.suptitle(style.literal(title.replace(" (", "\n(", 1)), fontsize=10)
    draw_key(figure, policy.layout.actions)
    return figure


def draw_key(figure: Figure, actions: Sequence[str]) -> None:
    names, colours = [*actions, "masked"], [*_colours(len(actions)), MASKED]
    patches = [Patch(facecolor=to_hex(colour), edgecolor="0.5") for colour in colours]
    options: Any = {"ncols": min(len(names), 8), "frameon": False, "fontsize": 9}
    figure.legend(patches, list(map(style.literal, names)), loc="outside lower center", **options)


def _colours(count: int) -> Floats:
    """White for idling, and darker for each later action, so that grey print tells them apart."""
    shades = colormaps["viridis"](np.linspace(0.2, 0.9, max(count - 1, 3))[: count - 1][::-1])
    return np.vstack([np.ones(3), shades[:, :3]])


def draw_policy(figure: Any, policy: Policy) -> None:
    """The age runs across and the buckets run up. Other fields get panels if they are small."""
    layout, names = policy.layout, list(policy.layout.fields)
    across = layout.age or names[-1]
    panels = [name for name in layout.system_fields if name != across]
    if math.prod(len(layout.fields[name]) for name in panels) > 4:
        panels = []
    up = [name for name in names if name != across and name not in panels]
    table = np.where(
        layout.allowed[..., None], policy.probabilities @ _colours(len(layout.actions)), MASKED
    )
    table = table.transpose([*(names.index(name) for name in (*panels, *up, across)), len(names)])
    ages = layout.fields[across]
    keys = list(np.ndindex(table.shape[: len(panels)]))
    for key, axes in zip(
        keys, figure.subplots(1, len(keys), squeeze=False, sharey=True)[0], strict=True
    ):
        image = table[key].reshape(-1, len(ages), 3).clip(0, 1)
        outer = layout.fields[up[0]] if up else range(1)
        extent = (ages[0] - 0.5, ages[-1] + 0.5, outer[0] - 0.5, outer[-1] + 0.5)
        axes.imshow(
            image,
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
