"""Draw a policy's table."""

import math

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure, FigureBase
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from token_envs.arrays import Bools, Floats
from token_envs.layout import Layout

from ..support import style
from .policy import Policy

MASKED_COLOUR = (0.8, 0.8, 0.8)
UNREACHABLE_COLOUR = (0.96, 0.8, 0.7)
MAX_PANELS = 4
MAX_RULED_BANDS = 12


def policy_figure(policy: Policy, title: str) -> Figure:
    """One policy, with its title and its key."""
    figure = Figure((7.5, 4.8), layout="constrained")
    draw_policy(figure, policy)
    figure.suptitle(style.literal(title.replace(" (", "\n(", 1)), fontsize=10)
    draw_key(figure, policy)
    return figure


def draw_key(figure: FigureBase, policy: Policy) -> None:
    """Put the colour of each of a policy's actions below the figure."""
    actions = policy.layout.actions
    labels = [style.literal(name) for name in (*actions, "masked")]
    colours = [*_action_colours(len(actions)), MASKED_COLOUR]
    if policy._reachable is not None:
        labels.append("cannot be reached")
        colours.append(UNREACHABLE_COLOUR)
    patches = [Patch(facecolor=to_hex(colour), edgecolor="0.5") for colour in colours]
    n_columns = min(len(labels), 8)
    figure.legend(
        patches, labels, loc="outside lower center", ncols=n_columns, frameon=False, fontsize=9
    )


def _action_colours(n_actions: int) -> Floats:
    """White for idling, and darker for each later action, so that grey print tells them apart."""
    n_updates = n_actions - 1
    dark_to_light = np.linspace(0.2, 0.9, max(n_updates, 3))[:n_updates]
    shades = colormaps["viridis"](np.flip(dark_to_light))[:, :3]
    return np.vstack([np.ones(3), shades])


def draw_policy(figure: FigureBase, policy: Policy) -> None:
    """Colour each observation by its action."""
    layout = policy.layout
    colours = policy.probabilities @ _action_colours(len(layout.actions))
    colours = np.where(layout.allowed[..., None], colours, MASKED_COLOUR)
    draw_table(
        figure, layout, np.where(policy._can_be_reached[..., None], colours, UNREACHABLE_COLOUR)
    )


def draw_table(
    figure: FigureBase, layout: Layout, colours: Floats, ringed: Bools | None = None
) -> list[Axes]:
    """Draw a colour for each observation, with rings around some, and return the panels.

    The age runs across and the buckets run up. Other fields get panels if they are small.
    """
    fields = layout.fields
    names = list(fields)
    across = layout.age or names[-1]
    panel_fields = [name for name in layout.system_fields if name != across]
    if math.prod(len(fields[name]) for name in panel_fields) > MAX_PANELS:
        panel_fields = []
    up = [name for name in names if name != across and name not in panel_fields]

    field_order = [names.index(name) for name in (*panel_fields, *up, across)]
    colours = colours.transpose([*field_order, len(names)])

    panels = list(np.ndindex(colours.shape[: len(panel_fields)]))
    (row,) = figure.subplots(1, len(panels), squeeze=False, sharey=True)
    for panel, axes in zip(panels, row, strict=True):
        _draw_panel(axes, colours[panel], layout, across, up)
        if ringed is not None:
            _draw_rings(axes, ringed.transpose(field_order)[panel])
        pairs = zip(panel_fields, panel, strict=True)
        axes.set_title(", ".join(f"{name} = {fields[name][i]}" for name, i in pairs), fontsize=9)
        axes.label_outer()
    return list(row)


def _draw_rings(axes: Axes, ringed: Bools) -> None:
    cells = ringed.reshape(-1, ringed.shape[-1])
    centres = (np.argwhere(cells) + 0.5) / cells.shape
    look: style.Options = {"s": 150, "facecolors": "none", "edgecolors": "black", "clip_on": False}
    axes.scatter(centres[:, 1], centres[:, 0], transform=axes.transAxes, zorder=3, **look)


def _draw_panel(axes: Axes, colours: Floats, layout: Layout, across: str, up: list[str]) -> None:
    """Each value of the first field in `up` is a band, within which the others run up."""
    columns = layout.fields[across]
    bands = layout.fields[up[0]] if up else range(1)
    image = colours.reshape(-1, len(columns), 3).clip(0, 1)
    extent = (columns[0] - 0.5, columns[-1] + 0.5, bands[0] - 0.5, bands[-1] + 0.5)
    axes.imshow(image, origin="lower", aspect="auto", extent=extent, interpolation="nearest")
    if len(up) > 1 and len(bands) <= MAX_RULED_BANDS:
        for band in bands[1:]:
            axes.axhline(band - 0.5, color="0.5", linewidth=0.6)

    axes.set(xlabel=across, ylabel=style.literal(",\nthen ".join(up)))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(8, integer=True))
    if not up:
        axes.set_yticks([])
