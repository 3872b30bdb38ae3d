"""Draw the explanation of a grid world on its map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from token_envs.arrays import Floats
from token_envs.tabular.grids import DIRECTIONS, Map

from ...policies.policy import Policy
from ...support import style
from .findings import Findings

MOST_LABELLED = 400  # cells
ARROW = 0.7  # of a cell, for an action that is always taken
UNREACHABLE = 0.82  # a grey


def draw_maps(figure: Figure, why: Findings, cells: Map) -> None:
    """The agent's arrows on its share of time, and the best arrows on the share of the gap.

    A cell's arrows are the means over any other fields, and over the slots, weighted by the agent's
    time there.
    """
    shape = len(cells), len(cells[0])
    time = why.score.occupancy.sum(axis=-1).reshape(-1, *shape)
    weights = time / time.sum() + 1e-12  # so that a cell which it never visits has arrows too
    policy = why.score.policy
    can_be_reached = policy._can_be_reached.reshape(time.shape).any(axis=0)
    losses = why.losses.sum(axis=-1).reshape(time.shape).sum(axis=0)
    shares = losses / why._account.whole if why._account.has_gap else np.zeros(shape)

    panels = [
        ("The agent", policy, time.sum(axis=0) / time.sum(), "Blues", "share of time"),
        ("The optimum", why._optimal_policy, shares, "Reds", "share of the agent's gap"),
    ]
    arrangement = (2, 1) if shape[1] > 2 * shape[0] else (1, 2)
    for axes, panel in zip(np.ravel(figure.subplots(*arrangement)), panels, strict=True):
        title, shown, amounts, colours, label = panel
        top = float(amounts.max()) or 1.0
        axes.imshow(np.full(shape, UNREACHABLE), cmap="gray", vmin=0, vmax=1)
        # The darkest shades are left out, since arrows would not show on them.
        image = axes.imshow(
            np.ma.array(amounts, mask=~can_be_reached), colours, Normalize(0, 1.4 * top)
        )
        bar = figure.colorbar(image, ax=axes, location="bottom", shrink=0.6, label=label)
        bar.ax.xaxis.set_major_locator(MaxNLocator(4))
        bar.ax.set_xlim(0, top)
        bar.ax.xaxis.set_major_formatter(PercentFormatter(1))
        _draw_actions(axes, shown, weights * can_be_reached)
        _draw_cells(axes, cells, policy.layout.fields["state"].start)
        axes.set_title(title, fontsize=11)


def _draw_actions(axes: Axes, policy: Policy, weights: Floats) -> None:
    """An action that is no direction is written out."""
    names = policy.layout.actions
    weighted = policy.probabilities.reshape(*weights.shape, -1) * weights[..., None]
    chances = weighted.sum(axis=0) / weights.sum(axis=0).clip(1e-300)[..., None]
    for action, name in enumerate(names):
        rows, columns = np.nonzero(chances[..., action] >= 0.05)
        lengths = ARROW * chances[rows, columns, action]
        if name in DIRECTIONS:
            down, right = np.multiply.outer(DIRECTIONS[name], lengths)
            behind = np.maximum(lengths - ARROW / 2, 0) / lengths  # a long arrow is centred
            origins = columns - right * behind, rows - down * behind
            axes.quiver(*origins, right, down, angles="xy", units="xy", scale=1, width=0.05)
        elif weights[0].size <= MOST_LABELLED:
            for row, column in np.argwhere(chances[..., action] > 0.5):
                axes.text(column, row, style.literal(name), ha="center", va="center", fontsize=9)


def _draw_cells(axes: Axes, cells: Map, first_state: int) -> None:
    """Each cell's number, and its label unless that is the usual one."""
    labels = np.array(cells)
    axes.set(xticks=[], yticks=[])
    if labels.size > MOST_LABELLED:
        return
    distinct, counts = np.unique(labels, return_counts=True)
    size = min(9, 80 / max(labels.shape))
    for state, ((row, column), label) in enumerate(np.ndenumerate(labels), start=first_state):
        text = str(state) if label == distinct[counts.argmax()] else f"{state} {label}"
        axes.text(column - 0.45, row - 0.45, style.literal(text), va="top", fontsize=size)
    axes.hlines(np.arange(len(labels)) - 0.5, *axes.get_xlim(), color="0.6", linewidth=0.5)
    axes.vlines(np.arange(labels.shape[1]) - 0.5, *axes.get_ylim(), color="0.6", linewidth=0.5)
