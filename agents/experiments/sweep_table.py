"""What `sweep` returns: a tidy table, which prints, saves and draws itself."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from token_envs import checks
from token_envs.printing import printable

from ..support.caveats import Caveat, Footnotes
from ..support.files import Document, PathLike, write_json, write_text
from ..support.tables import as_latex, as_markdown, write_rows
from ..support.text import aligned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

JSON_VERSION = 2  # it came with version 2 of the CSV file
REMARKS = ("note", "caveats")  # the columns that hold no result


@dataclass(frozen=True, eq=False)
class Sweep:
    """A tidy table, which `pandas.DataFrame(sweep.rows)` takes. Printing it shows it.

    Attributes:
        title: The id.
        parameters: The names of those that were varied.
        rows: One per point and policy: those parameters, `policy`, `cost`, `gap`, `at_cap`, a
            `rate_NAME` for each budget, any extra columns, a `note` and the `caveats`. The note
            holds any warning. Where there is no answer, the numbers are NaN and the note says why.
    """

    title: str
    parameters: tuple[str, ...]
    rows: list[Document]

    def __str__(self) -> str:
        header, *lines = aligned(self._cells())
        footnotes = Footnotes()
        lines = footnotes.beside(lines, [row["caveats"] for row in self._rows], len(header))
        pairs = zip(lines, self._rows, strict=True)
        with_notes = [f"{line}  {own_note(row)}".rstrip() for line, row in pairs]
        return printable("\n".join([self.title, header, *with_notes, *footnotes.lines]))

    def save(self, path: PathLike) -> None:
        """Write the table, with its caveats.

        Args:
            path: The file to write. It is JSON if it ends in .json, Markdown in .md or .markdown,
                LaTeX in .tex or .latex, and otherwise CSV.

        Raises:
            OSError: If it cannot be written.
        """
        ending = Path(path).suffix.lower()
        if ending == ".json":
            write_json(path, "sweep", JSON_VERSION, vars(self) | {"rows": self._rows})
        elif ending in (".md", ".markdown"):
            cells, footnotes = self._with_footnotes()
            write_text(path, as_markdown(cells, [self._caption, *footnotes]))
        elif ending in (".tex", ".latex"):
            (header, *body), footnotes = self._with_footnotes()
            write_text(path, as_latex([[header], body], self._caption, footnotes))
        else:
            self._save_csv(path)

    def plot(
        self,
        path: PathLike | None = None,
        x: str | None = None,
        y: str = "cost",
        *,
        ax: Axes | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
        labels: Mapping[str, str] | Sequence[str] | None = None,
    ) -> Figure:
        """Draw one line for each policy and each value of the other parameters.

        A point that overspends is crossed, and one with another caveat is ringed. The labels and
        the title may hold matplotlib's mathematics.

        Args:
            path: The image to write: PNG, PDF or SVG. By default, none is written.
            x: The parameter across. By default, the first.
            y: The column up.
            ax: Draw into these axes. Their legend then explains the marks, and there are no
                footnotes.
            xlabel: By default, `x`.
            ylabel: By default, `y`.
            title: By default the id, or none in `ax`.
            labels: Names for the legend: one for each line, in order; or a mapping from a policy,
                a parameter or a whole default name to what stands for it.

        Returns:
            The matplotlib figure, which a notebook shows.

        Raises:
            ValueError: If `x`, `y` or a label's key is unknown, or the number of labels is wrong.
            OSError: If the image cannot be written.
        """
        from ..support import style
        from .sweep_plot import Wording, sweep_figure

        x = checks.choice("parameter", x or self.parameters[0], self.parameters)
        keys = [*self.parameters, "policy"]
        checks.choice("column", y, [name for name in self._columns if name not in keys])
        if path is not None:
            style.check_path(path)
        if title is None and ax is None:
            title = style.literal(self.title)
        wording = Wording(
            xlabel=style.literal(x) if xlabel is None else xlabel,
            ylabel=style.literal(y) if ylabel is None else ylabel,
            title=title,
            labels={} if labels is None else labels,
        )
        others = [name for name in keys if name != x]
        figure = sweep_figure(self._rows, x, y, others, wording, ax)
        if path is not None:
            style.save(figure, path)
        return figure

    @property
    def _rows(self) -> list[Document]:
        """A table that a user has built may lack the caveats."""
        return [row | {"caveats": row.get("caveats", ())} for row in self.rows]

    @property
    def _columns(self) -> list[str]:
        return [name for name in self.rows[0] if name not in REMARKS]

    @property
    def _caption(self) -> str:
        return f"Exact long-run averages of {self.title}."

    def _cells(self) -> list[list[str]]:
        columns = self._columns
        return [
            columns,
            *([self._format(name, row[name]) for name in columns] for row in self.rows),
        ]

    def _with_footnotes(self) -> tuple[list[list[str]], list[str]]:
        """The cells with a mark on each cost that needs one, and the footnotes. Notes are too."""
        header, *body = self._cells()
        cost = header.index("cost")
        footnotes = Footnotes()
        for cells, row in zip(body, self._rows, strict=True):
            note = own_note(row)
            notes = [Caveat("note", note, note)] if note else []
            cells[cost] = footnotes.marked(cells[cost], [*row["caveats"], *notes])
        return [header, *body], footnotes.lines

    def _save_csv(self, path: PathLike) -> None:
        rows = self._rows
        for row in rows:
            row |= {name: "none" for name in self.parameters if row[name] is None}
        write_rows(path, rows)

    def _format(self, column: str, value: object) -> str:
        if column in self.parameters or not isinstance(value, float):
            return str(value)
        if column in ("gap", "at_cap"):
            return f"{value:z.2%}"
        return f"{value:.6f}"


def own_note(row: Document) -> str:
    """What a row's note says that its caveats do not."""
    note = f"{row['note']}; "
    for caveat in row["caveats"]:
        note = note.replace(f"{caveat}; ", "")
    return note.removesuffix("; ")
