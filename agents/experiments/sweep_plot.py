"""Draw one column of a sweep against one parameter."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import NamedTuple, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from token_envs import checks

from ..support import style
from ..support.files import Document

Labels = Mapping[str, str] | Sequence[str]


class Wording(NamedTuple):
    """A figure's texts, as matplotlib is to get them."""

    xlabel: str
    ylabel: str
    title: str | None
    labels: Labels


def sweep_figure(
    rows: Sequence[Document],
    x: str,
    y: str,
    others: Sequence[str],
    wording: Wording,
    given: Axes | None,
) -> Figure:
    """One line for each combination of those of the `others` columns that vary."""
    varying = [name for name in others if len({str(row[name]) for row in rows}) > 1]
    lines = defaultdict(list)
    for row in rows:
        lines[_label(row, varying or ["policy"], {})].append(row)
    labels = _labels(lines, varying or ["policy"], wording.labels)

    axes = given or style.NotebookFigure((7, 4), layout="constrained").subplots()
    is_numeric = all(isinstance(row[x], Real) for row in rows)
    marks = {}
    for number, (points, label) in enumerate(
        zip(lines.values(), labels, strict=True), len(axes.lines)
    ):
        if is_numeric:
            points.sort(key=lambda row: row[x])
        xs = [row[x] if is_numeric else style.literal(str(row[x])) for row in points]
        ys = [row[y] for row in points]
        # Once the colours start again, they are paired with other markers.
        marker = style.marker(number + number // len(style.COLOURS))
        axes.plot(xs, ys, label=label, **style.line(number), **marker)
        for drawn in style.mark_caveats(axes, xs, ys, [row["caveats"] for row in points]):
            marks[drawn.get_gid()] = drawn
    axes.set(xlabel=wording.xlabel, ylabel=wording.ylabel)
    if wording.title is not None:
        axes.set_title(wording.title)

    figure = cast(Figure, axes.get_figure(root=True))
    has_legend = bool(varying or wording.labels)
    if given is None:
        style.tidy(axes)
        style.explain_marks(figure, [caveat for row in rows for caveat in row["caveats"]])
        if has_legend:
            figure.legend(axes.lines, labels, loc="outside right upper", frameon=False, fontsize=9)
    elif has_legend or marks:
        for meaning, drawn in marks.items():  # so that a legend of the user's own has them too
            drawn.set_label(meaning)
        axes.legend(frameon=False, fontsize=9)
    return figure


def _labels(
    lines: Mapping[str, list[Document]], columns: Sequence[str], given: Labels
) -> list[str]:
    """Each line's name in the legend. `lines` is keyed by the default ones."""
    if not isinstance(given, Mapping):
        if isinstance(given, str) or len(given) != len(lines):
            raise ValueError(f"labels must name each of the {len(lines)} line(s), got {given!r}")
        return list(given)
    policies = [points[0]["policy"] for points in lines.values()]
    for key in given:
        checks.choice("key of labels", key, dict.fromkeys([*lines, *policies, *columns]))
    return [given.get(name, _label(points[0], columns, given)) for name, points in lines.items()]


def _label(row: Document, columns: Sequence[str], names: Mapping[str, str]) -> str:
    def named(text: str) -> str:
        return names.get(text, style.literal(text))

    parts = [
        named(row[name]) if name == "policy" else f"{named(name)} = {style.literal(str(row[name]))}"
        for name in columns
    ]
    return ", ".join(parts)
