"""A table of results as Markdown, LaTeX or CSV. Whatever its cells hold stays text."""

import re
from collections.abc import Sequence

from .caveats import as_cell
from .files import Document, PathLike, write_csv

Cells = Sequence[Sequence[str]]

LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}


def as_markdown(rows: Cells, notes: Sequence[str]) -> str:
    """The first row is the header. Each note is a paragraph below."""
    header, *body = ("| " + " | ".join(map(_for_markdown, row)) + " |" for row in rows)
    lines = [header, "|---" + "|--:" * (len(rows[0]) - 1) + "|", *body]
    return "\n\n".join(["\n".join(lines), *map(_for_markdown, notes)]) + "\n"


def as_latex(blocks: Sequence[Cells], caption: str, footnotes: Sequence[str]) -> str:
    """Blocks of rows with a rule between them. The first is the header."""
    alignment = "l" + "r" * (len(blocks[0][0]) - 1)
    texts = [
        "\n".join(" & ".join(map(_for_latex, row)) + r" \\" for row in block) for block in blocks
    ]
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table*}\centering\small",
        rf"\caption{{{_for_latex(caption)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        "\n\\midrule\n".join(texts),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    if footnotes:
        lines.append(r"\par\smallskip\raggedright\footnotesize")
        lines += [rf"{_for_latex(footnote)}\par" for footnote in footnotes]
    return "\n".join([*lines, r"\end{table*}"]) + "\n"


def write_rows(path: PathLike, rows: Sequence[Document]) -> None:
    """Write rows as CSV: version 1, or if any has `caveats` version 2, which adds that column."""
    has_caveats = any(row["caveats"] for row in rows)
    columns = [name for name in rows[0] if name not in ("format_version", "caveats")]
    columns += ["format_version", "caveats"] if has_caveats else ["format_version"]
    stamp = {"format_version": 2 if has_caveats else 1}
    write_csv(path, columns, [row | stamp | {"caveats": as_cell(row["caveats"])} for row in rows])


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", " ".join(text.split()))


def _for_latex(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(LATEX_ESCAPES))
