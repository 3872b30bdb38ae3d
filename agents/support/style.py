"""The look that all figures share, and the way they are saved.

Figures are built without pyplot, so they need no display and touch no global state. Their modules
are imported by the call that draws, so that nothing else waits for matplotlib.
"""

from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from token_envs import checks

from .files import PathLike, check_target, replacing

# Okabe and Ito's colours. Dashes and markers differ too, so that grey print loses nothing.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3)), (0, (1, 3)))
MARKERS = "os^vDPX"


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % 7], "linestyle": DASHES[index % 7], "linewidth": 1.4}


def marker(index: int) -> dict[str, Any]:
    return {"marker": MARKERS[index % 7], "markersize": 4.5, "markerfacecolor": "white"}


def literal(text: str) -> str:
    """Keep a user's text from being read as mathematics."""
    return text.replace("$", r"\$")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)


def gap_axes(axes: Any, linear: float = 1e-3) -> None:
    """Steps against gap, both logarithmic, with a linear stretch where the gap nears zero."""
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=linear, linscale=0.6)
    axes.yaxis.set_major_formatter(lambda gap, _: f"{100 * gap:g}%")
    tidy(axes)


def band(axes: Any, at: Any, rows: Any, index: int) -> None:
    """A line with a band around it, from rows of (middle, low, high)."""
    middle, low, high = rows.T
    axes.update_datalim([(x, 0) for x in at], updatey=False)  # in case no row is finite
    axes.plot(at, middle, **line(index), **marker(index))
    axes.fill_between(at, low, high, color=line(index)["color"], alpha=0.2, linewidth=0)


def check_path(path: PathLike) -> str:
    """The image format that `path` asks for."""
    kinds = [kind for kind in FigureCanvasBase.get_supported_filetypes() if kind != "pgf"]
    check_target(path)
    return checks.choice("image type", Path(path).suffix[1:].lower() or "png", kinds)


def save(figure: Figure, path: PathLike) -> None:
    kind = check_path(path)
    undated = {"pdf": {"metadata": {"CreationDate": None}, "dpi": 300}}.get(kind, {"dpi": 160})
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, **undated)  # type: ignore[arg-type]
