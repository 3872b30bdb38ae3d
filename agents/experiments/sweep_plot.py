"""Draw one column of a sweep against one parameter."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real

from matplotlib.figure import Figure

from ..support import style
from ..support.files import Document


def grid_figure(
    title: str, rows: Sequence[Document], x: str, y: str, others: Sequence[str]
) -> Figure:
    """One line for each combination of those of the `others` columns that vary."""
    varying = [name for name in others if len({str(row[name]) for row in rows}) > 1]
    is_numeric = all(isinstance(row[x], Real) for row in rows)
    if is_numeric:
        rows = sorted(rows, key=lambda row: row[x])
    lines = defaultdict(list)
    for row in rows:
        across = row[x] if is_numeric else style.literal(str(row[x]))
        lines[_line_label(row, varying)].append((across, row[y]))

    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for number, points in enumerate(lines.values()):
        xs, ys = zip(*points, strict=True)
        # Once the colours start again, they are paired with other markers.
        marker = style.marker(number + number // len(style.COLOURS))
        axes.plot(xs, ys, **style.line(number), **marker)
    axes.set(title=style.literal(title), xlabel=style.literal(x), ylabel=style.literal(y))
    style.tidy(axes)
    if varying:
        labels = list(map(style.literal, lines))
        figure.legend(axes.lines, labels, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def _line_label(row: Document, columns: Sequence[str]) -> str:
    parts = [row[name] if name == "policy" else f"{name} = {row[name]}" for name in columns]
    return ", ".join(parts)
