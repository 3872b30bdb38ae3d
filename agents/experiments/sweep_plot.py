"""Draw one column of a sweep against one parameter."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from matplotlib.figure import Figure

from ..support import style


def grid_figure(
    title: str, rows: Sequence[Mapping[str, Any]], x: str, y: str, labels: Sequence[str]
) -> Figure:
    """`labels` are the columns that tell the lines apart."""
    labels = [name for name in labels if len({str(row[name]) for row in rows}) > 1]
    numeric, lines = all(isinstance(row[x], Real) for row in rows), defaultdict(list)
    for row in sorted(rows, key=lambda row: row[x]) if numeric else rows:
        parts = (row[name] if name == "policy" else f"{name} = {row[name]}" for name in labels)
        lines[", ".join(parts)].append((row[x] if numeric else style.literal(str(row[x])), row[y]))
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for index, points in enumerate(lines.values()):
        axes.plot(
            *zip(*points, strict=True), **style.line(index), **style.marker(index + index // 7)
        )
    axes.set(title=style.literal(title), xlabel=style.literal(x), ylabel=style.literal(y))
    style.tidy(axes)
    if labels:
        names = list(map(style.literal, lines))
        figure.legend(axes.lines, names, loc="outside right upper", frameon=False, fontsize=9)
    return figure
