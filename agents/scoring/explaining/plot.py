"""Draw an explanation: the agent beside the optimum, its occupancy and its losses."""

import textwrap

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import NullFormatter

from token_envs.arrays import Floats
from token_envs.layout import Layout

from ...policies.plot import draw_key, draw_policy, draw_table
from ...support import style
from ...support.caveats import footnotes_of
from .findings import Findings
from .map_plot import draw_maps
from .report import sentences

DECADES = 3  # of colour, below the largest share


def explanation_figure(why: Findings) -> Figure:
    """A grid world's map, or else the tables, under the report's headline."""
    cells = why.score._chain.model.system._map
    figure = style.NotebookFigure((10, 7 if cells is None else 6), layout="constrained")
    if cells is None:
        _draw_tables(figure, why)
    else:
        draw_maps(figure, why, cells)
    title = textwrap.shorten(why._title, 130, placeholder=" ...")
    figure.suptitle(style.literal(f"{title}\n{next(sentences(why))}"), fontsize=10)
    style.add_footnotes(figure, footnotes_of(why.caveats))
    return figure


def _draw_tables(figure: Figure, why: Findings) -> None:
    """Four panels on the same axes."""
    policies, shares = _halves(figure, rows=2, columns=1)
    agent, optimum = _halves(policies, rows=1, columns=2)
    time, losses = _halves(shares, rows=1, columns=2)
    layout = why.score.policy.layout

    draw_policy(agent, why.score.policy)
    agent.suptitle("The agent", fontsize=11)
    draw_policy(optimum, why._optimal_policy)
    optimum.suptitle("The optimum", fontsize=11)
    draw_key(policies, why.score.policy)

    _draw_shares(time, layout, why.score.occupancy.sum(axis=-1), "Blues")
    time.suptitle("The agent's share of time", fontsize=11)
    account = why._account
    shares_of_gap = np.zeros(layout.shape)
    if account.has_gap:
        shares_of_gap = why.losses.sum(axis=-1) / account.whole
    _draw_shares(losses, layout, shares_of_gap, "Reds")
    losses.suptitle("Share of the gap", fontsize=11)


def _halves(figure: Figure | SubFigure, rows: int, columns: int) -> tuple[SubFigure, SubFigure]:
    grid = figure.add_gridspec(rows, columns)
    return figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])


def _draw_shares(figure: SubFigure, layout: Layout, shares: Floats, colours: str) -> None:
    """On a logarithmic scale, and in white below that."""
    top = float(shares.max()) or 1.0
    norm: Normalize = LogNorm(top / 10**DECADES, top)
    scale = ScalarMappable(norm, colours)
    is_shown = shares >= top / 10**DECADES
    image = np.ones((*layout.shape, 3))
    image[is_shown] = scale.to_rgba(shares[is_shown])[:, :3]

    # A trap may be a single state, which is too small to see.
    row = draw_table(figure, layout, image, ringed=shares > 0.5)
    bar = figure.colorbar(scale, ax=row, location="bottom", shrink=0.7, aspect=30)
    bar.ax.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    bar.ax.xaxis.set_minor_formatter(NullFormatter())
