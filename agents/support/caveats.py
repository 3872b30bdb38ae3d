"""A caveat: how a number answers a narrower question than the one that was asked."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Self

FIGURE = "{figure}"


class Caveat(str):
    """A sentence that gives the figure and says what to do. It is a `str`, and prints as one.

    Attributes:
        kind: "cap", "trap", "overspent", "aliased", "mismatch", "fallback", "bounds", "sampled" or
            "episodic".
    """

    kind: str
    _footnote: str
    _share: float | None
    _is_grave: bool

    def __new__(
        cls, kind: str, text: str, footnote: str, share: float | None = None, is_grave: bool = False
    ) -> Self:
        """`footnote` is the short form that many rows share, and `share` fills its `FIGURE`.

        A grave caveat is worth a warning.
        """
        caveat = super().__new__(cls, text)
        vars(caveat).update(kind=kind, _footnote=footnote, _share=share, _is_grave=is_grave)
        return caveat

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.kind, str(self), self._footnote, self._share, self._is_grave)

    def _as_json(self) -> dict[str, object]:
        """What `caveats_from` reads back."""
        return {
            "kind": self.kind,
            "text": str(self),
            "footnote": self._footnote,
            "share": self._share,
            "grave": self._is_grave,
        }


Caveats = tuple[Caveat, ...]


def caveats_from(stored: Iterable[Mapping[str, Any]]) -> Caveats:
    """From JSON."""
    return tuple(
        Caveat(
            str(each["kind"]),
            str(each["text"]),
            str(each["footnote"]),
            None if each["share"] is None else float(each["share"]),
            bool(each["grave"]),
        )
        for each in stored
    )


def distinct(*groups: Iterable[Caveat]) -> Caveats:
    """All of these, in order, each once."""
    return tuple(dict.fromkeys(caveat for group in groups for caveat in group))


def as_lines(caveats: Iterable[Caveat]) -> list[str]:
    """One line for each, to go under a result."""
    return [f"Caveat ({caveat.kind}): {caveat}." for caveat in caveats]


def as_cell(caveats: Iterable[Caveat]) -> str:
    """All in one cell of a CSV file."""
    return " | ".join(f"{caveat.kind}: {caveat}" for caveat in caveats)


class ShowsCaveats:
    """For a dataclass with `caveats` and `repr=False`. It prints as usual, and then those."""

    caveats: Caveats

    def __repr__(self) -> str:
        shown = [field.name for field in fields(self) if field.repr]  # type: ignore[arg-type]
        also = getattr(self, "_ALSO_SHOWN", ()) if hasattr(self, "_chain") else ()
        shown = [name for name in also if getattr(self, name) is not None] + shown
        values = ", ".join(f"{name}={getattr(self, name)!r}" for name in shown)
        return "\n".join([f"{type(self).__qualname__}({values})", *as_lines(self.caveats)])


class Footnotes:
    """The footnotes of a table. Caveats that differ only in their figures share one."""

    def __init__(self) -> None:
        self._shares: dict[str, list[float]] = {}  # by footnote, in the order met

    def mark(self, caveats: Iterable[Caveat]) -> str:
        """Add the caveats of one row or cell. Return its mark, such as "[1,3]", or no text."""
        numbers = set()
        for caveat in caveats:
            shares = self._shares.setdefault(caveat._footnote, [])
            if caveat._share is not None and math.isfinite(caveat._share):
                shares.append(caveat._share)
            numbers.add(list(self._shares).index(caveat._footnote) + 1)
        return f"[{','.join(map(str, sorted(numbers)))}]" if numbers else ""

    def marked(self, text: str, caveats: Iterable[Caveat]) -> str:
        """A cell's text with its mark."""
        return f"{text} {self.mark(caveats)}".rstrip()

    def beside(self, lines: Sequence[str], by_line: Sequence[Caveats], width: int) -> list[str]:
        """The lines of a table of this width, with their marks in a last column."""
        pairs = zip(lines, by_line, strict=True)
        return [f"{line:<{width}}  {self.mark(caveats)}".rstrip() for line, caveats in pairs]

    @property
    def texts(self) -> list[str]:
        """Each footnote, with the range of its figures."""
        return [text.replace(FIGURE, _range_of(shares)) for text, shares in self._shares.items()]

    @property
    def lines(self) -> list[str]:
        """Each after its mark."""
        return [f"[{number}] {text}" for number, text in enumerate(self.texts, start=1)]


def footnotes_of(caveats: Iterable[Caveat]) -> list[str]:
    """The footnotes of some caveats, where no marks are needed."""
    footnotes = Footnotes()
    footnotes.mark(caveats)
    return footnotes.texts


def summary_of(by_row: Sequence[Caveats], rows: str = "rows") -> str | None:
    """The one warning of a table: a count and an example. None unless some caveat is grave."""
    example = next((caveat for row in by_row for caveat in row if caveat._is_grave), None)
    if example is None:
        return None
    count = sum(map(bool, by_row))
    return f"{count:,} of {len(by_row):,} {rows} have a caveat, such as: {example}"


def as_percent(share: float) -> str:
    """A share to three digits."""
    return f"{100 * share:,.0f}%" if abs(share) >= 10 else f"{100 * share:.3g}%"


def _range_of(shares: list[float]) -> str:
    ends = map(as_percent, (min(shares), max(shares))) if shares else ["an unknown share"]
    return " to ".join(dict.fromkeys(ends))
