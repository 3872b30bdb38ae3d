"""The look that all figures share, and the way they are saved.

Figures are built without pyplot, so they need no display and touch no global state. Their modules
are imported by the call that draws, so that nothing else waits for matplotlib.
"""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from token_envs import checks

from .files import PathLike, check_target, replacing

# Okabe and Ito's colours. Dashes and markers differ too, so that grey print loses nothing.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3)), (0, (1, 3)))
MARKERS = "os^vDPX"
REFERENCE_GREY = "0.55"

Options = dict[str, Any]  # keyword arguments for matplotlib


class NotebookFigure(Figure):
    """A figure that a notebook shows, even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def line(index: int) -> Options:
    """The look of a figure's line of this number."""
    index %= len(COLOURS)
    return {"color": COLOURS[index], "linestyle": DASHES[index], "linewidth": 1.4}


def marker(index: int) -> Options:
    """The look of that line's markers."""
    index %= len(MARKERS)
    return {"marker": MARKERS[index], "markersize": 4.5, "markerfacecolor": "white"}


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return text.replace("$", r"\$")


def tidy(axes: Axes) -> None:
    """Drop two sides of the frame, and put a faint grid behind the data."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)


def log_percent_axes(axes: Axes, linear_below: float = 1e-3) -> None:
    """Make both axes logarithmic. The upright one shows percentages, and is linear near zero."""
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=linear_below, linscale=0.6)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    tidy(axes)


def band(axes: Axes, xs: Sequence[float], rows: ArrayLike, index: int) -> None:
    """Draw a line with a band around it, from rows of (middle, low, high)."""
    middle, low, high = np.transpose(rows)
    axes.update_datalim([(x, 0) for x in xs], updatey=False)  # in case no row is finite
    axes.plot(xs, middle, **line(index), **marker(index))
    axes.fill_between(xs, low, high, color=line(index)["color"], alpha=0.2, linewidth=0)


def check_path(path: PathLike) -> str:
    """The image format that `path` asks for."""
    kinds = [kind for kind in FigureCanvasBase.get_supported_filetypes() if kind != "pgf"]
    check_target(path)
    return checks.choice("image type", Path(path).suffix[1:].lower() or "png", kinds)


def save(figure: Figure, path: PathLike) -> None:
    """Write a figure atomically. A PDF gets no date, so the same figure gives the same file."""
    kind = check_path(path)
    settings: Options = {"dpi": 160}
    if kind == "pdf":
        settings = {"dpi": 300, "metadata": {"CreationDate": None}}
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, **settings)
