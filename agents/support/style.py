"""The look that all figures share, and the way they are saved.

Figures are built without pyplot, so they need no display and touch no global state. Their modules
are imported by the call that draws, so that nothing else waits for matplotlib.
"""

import io
import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from token_envs import checks

from .caveats import Caveat, Caveats, footnotes_of
from .files import PathLike, check_target, replacing

# Okabe and Ito's colours. Dashes and markers differ too, so that grey print loses nothing.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3)), (0, (1, 3)))
MARKERS = "os^vDPX"
REFERENCE_GREY = "0.55"
FOOTNOTES = "footnotes"
CHARACTERS_TO_AN_INCH = 16
RING: dict[str, Any] = {
    "marker": "o",
    "s": 90,
    "facecolors": "none",
    "edgecolors": "0.4",
    "linewidths": 0.6,
}
CROSS: dict[str, Any] = {"marker": "x", "s": 90, "color": "#C00000", "linewidths": 1.2}

Options = dict[str, Any]  # keyword arguments for matplotlib


class NotebookFigure(Figure):
    """A figure that a notebook shows, even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, **_room_for_footnotes(self))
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


def mark_caveats(
    axes: Axes, xs: Sequence[Any], ys: Sequence[float], by_point: Sequence[Caveats]
) -> list[PathCollection]:
    """Cross each point that overspends, and ring each with another caveat."""
    drawn = []
    for look, label, is_overspent in (
        (CROSS, "overspends a budget", True),
        (RING, "has a caveat", False),
    ):
        points = [
            (x, y)
            for x, y, caveats in zip(xs, ys, by_point, strict=True)
            if math.isfinite(y) and any((c.kind == "overspent") == is_overspent for c in caveats)
        ]
        if points:
            marks = axes.scatter(*zip(*points, strict=True), zorder=3, gid=label, **look)
            drawn.append(marks)
    return drawn


def explain_marks(figure: Figure, caveats: Iterable[Caveat]) -> None:
    """Write below the figure what those marks stand for."""
    caveats = list(caveats)
    crossed = footnotes_of(c for c in caveats if c.kind == "overspent")
    ringed = footnotes_of(c for c in caveats if c.kind != "overspent")
    add_footnotes(figure, [*(f"× {t}" for t in crossed), *(f"○ {t}" for t in ringed)])


def add_footnotes(figure: Figure, lines: Sequence[str]) -> None:
    """Write below the figure, which is saved that much taller."""
    if lines:
        width = int(CHARACTERS_TO_AN_INCH * figure.get_figwidth())
        text = literal("\n".join(textwrap.fill(line, width) for line in lines))
        figure.text(0.01, -0.01, text, va="top", fontsize=8, gid=FOOTNOTES)


def _room_for_footnotes(figure: Figure) -> Options:
    has_footnotes = any(text.get_gid() == FOOTNOTES for text in figure.texts)
    return {"bbox_inches": "tight"} if has_footnotes else {}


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
        figure.savefig(scratch, format=kind, **settings, **_room_for_footnotes(figure))
