"""Draw the triangles that bisection visited."""

from collections.abc import Sequence

from matplotlib import colormaps
from matplotlib.figure import Figure

from token_envs.arrays import Floats

from ...support import style


def triangles_figure(triangles: Floats, multipliers: Sequence[float]) -> Figure:
    """All the triangles, and a close view of the last six."""
    figure = Figure((8, 4.5), layout="constrained")
    for axes, first in zip(figure.subplots(1, 2), (0, max(len(triangles) - 6, 0)), strict=True):
        for index in range(first, len(triangles)):
            shade = colormaps["Blues"](0.1 + 0.6 * (index - first) / (len(triangles) - first))
            axes.fill(*triangles[index].T, facecolor=shade, edgecolor="0.2", linewidth=0.6)
        axes.plot(*multipliers, "*", color=style.COLOURS[2], markersize=10, label="multipliers")
        axes.set(xlabel=r"$\lambda_0$", ylabel=r"$\lambda_1$", aspect="equal")
        axes.set_title(f"triangles {first + 1} to {len(triangles)}", fontsize=10)
        style.tidy(axes)
    figure.axes[0].legend(frameon=False)
    return figure
