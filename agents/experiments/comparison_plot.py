"""Draw a comparison: the learning curves beside the policies."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..policies.plot import draw_key, draw_policy
from ..policies.policy import Policy
from ..scoring.standings import Comparison, Row
from ..support import style
from ..support.caveats import Footnotes

# The baselines that are drawn as level lines, and their dashes.
REFERENCE_LINES = {"greedy": "-", "oldest_first": "-", "index": "--"}


def comparison_figure(comparisons: Sequence[Comparison]) -> Figure:
    """A band for each comparison: the learning curves, then each policy that has a table."""
    tables = [_rows_with_tables(comparison) for comparison in comparisons]
    n_panels = max(map(len, tables))
    size = (max(4.5 + 3.2 * n_panels, 6.4), 4.2 * len(comparisons))
    figure = Figure(size, layout="constrained")
    bands = figure.subfigures(len(comparisons), squeeze=False)[:, 0]
    widths = [1.4] + [1] * n_panels
    last_drawn = None
    footnotes = Footnotes()
    for band, comparison, drawn in zip(bands, comparisons, tables, strict=True):
        band.suptitle(style.literal(comparison.title), fontsize=11)
        curves, *panels = band.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
        _draw_curves(curves.subplots(), comparison, footnotes)
        for panel, (row, policy) in zip(panels, drawn, strict=False):
            draw_policy(panel, policy)
            title = footnotes.marked(f"{row.name}: gap {row.gap:z.2%}", row.caveats)
            panel.suptitle(title, fontsize=10)
            last_drawn = policy
    if last_drawn is not None:
        draw_key(figure, last_drawn)
    style.add_footnotes(figure, footnotes.lines)
    return figure


def _rows_with_tables(comparison: Comparison) -> list[tuple[Row, Policy]]:
    return [(row, row.policy) for row in comparison.rows if isinstance(row.policy, Policy)]


def _draw_curves(axes: Axes, comparison: Comparison, footnotes: Footnotes) -> None:
    learners = [row for row in comparison.rows if row.curve]
    for number, row in enumerate(learners, start=1):
        steps, gaps = zip(*row.curve, strict=True)
        axes.plot(steps, gaps, label=_label(row, footnotes), **style.line(number))
    for row in comparison.rows:
        if row.name in REFERENCE_LINES:
            look: style.Options = {
                "color": style.REFERENCE_GREY,
                "linestyle": REFERENCE_LINES[row.name],
            }
            axes.axhline(row.gap, linewidth=1, label=_label(row, footnotes), **look)

    style.log_percent_axes(axes)
    axes.set_xlabel("training steps")
    axes.set_ylabel("exact gap" if comparison.gap_to == "optimum" else "gap to the bound")
    axes.set_ylim(bottom=min(0, axes.dataLim.y0))
    if axes.lines:
        axes.legend(frameon=False, fontsize=9)


def _label(row: Row, footnotes: Footnotes) -> str:
    return footnotes.marked(f"{row.name}, overspends" if row.overspend else row.name, row.caveats)
