"""Read a policy's thresholds on the age, and show them as a table."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.layout import Layout

from ..support.text import aligned

MAX_SHOWN = 24


@dataclass(frozen=True, eq=False, repr=False)
class Thresholds(Mapping[tuple[int, ...], int | None]):
    """Maps the other fields' values to the least age of an update, or to None for never.

    Printing it gives a table.

    Attributes:
        age: The name of the age field.
        fields: The fields other than the age.
        ages: The thresholds, one axis per field; infinite where the policy never updates.
        chances: The probability of updating at the threshold itself.
        exact: Whether the policy always updates above the threshold.
    """

    age: str
    fields: dict[str, range]
    ages: Floats
    chances: Floats
    exact: Bools

    def __getitem__(self, key: tuple[int, ...] | int) -> int | None:
        values = key if isinstance(key, tuple) else (key,)
        try:
            at = tuple(r.index(v) for r, v in zip(self.fields.values(), values, strict=True))
        except ValueError:
            raise KeyError(key) from None
        return int(self.ages[at]) if np.isfinite(self.ages[at]) else None

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*self.fields.values())

    def __len__(self) -> int:
        return self.ages.size

    def __repr__(self) -> str:
        names, ranges = list(self.fields), list(self.fields.values())
        # Two fields make a grid, and each value of the rest gets a grid of its own.
        blocks = list(itertools.islice(np.ndindex(self.ages.shape[2:]), MAX_SHOWN + 1))
        lines = []
        for block in blocks[:MAX_SHOWN]:
            if block:
                values = zip(names[2:], ranges[2:], block, strict=True)
                lines += ["", ", ".join(f"{name} = {r[i]}" for name, r, i in values)]
            lines += self._grid(block)
        notes = [f"Update when {self.age} is at least (- is never):"]
        if ((self.chances > 0) & (self.chances < 1)).any():
            lines.append("(p): at the threshold itself, update with probability p")
        if not self.exact.all():
            lines.append("*: the policy does not always update above this threshold")
        if len(blocks) > MAX_SHOWN or any(len(r) > MAX_SHOWN for r in ranges[:2]):
            lines.append("Only evenly spaced values are shown; the policy holds them all.")
        return "\n".join(notes + lines)

    def _grid(self, block: tuple[int, ...]) -> list[str]:
        names, ranges = list(self.fields)[:2], list(self.fields.values())[:2]
        shown = [
            np.unique(np.linspace(0, len(r) - 1, MAX_SHOWN).round().astype(int)) for r in ranges
        ]
        if not names:
            return [self._cell(())]
        rows = [[" \\ ".join(names), *(str(ranges[-1][j]) for j in shown[-1])]]
        if len(names) == 1:
            rows.append([self.age, *(self._cell((j,)) for j in shown[0])])
        else:
            rows += [
                [str(ranges[0][i]), *(self._cell((i, j, *block)) for j in shown[1])]
                for i in shown[0]
            ]
        return aligned(rows)

    def _cell(self, at: tuple[int, ...]) -> str:
        if not np.isfinite(self.ages[at]):
            return "-"
        chance = f" ({self.chances[at]:.3g})" if self.chances[at] < 1 else ""
        return f"{self.ages[at]:.0f}{chance}{'' if self.exact[at] else '*'}"


def read_thresholds(layout: Layout, table: Floats) -> Thresholds:
    if layout.age is None:
        raise ValueError(f"thresholds need an age field, and the system names none ({layout})")
    axis = list(layout.fields).index(layout.age)
    table, allowed = np.moveaxis(table, axis, -1), np.moveaxis(layout.allowed, axis, -1)
    first = (table > 0).argmax(axis=-1, keepdims=True)
    chances = np.take_along_axis(table, first, axis=-1)[..., 0]
    lapses = (np.arange(table.shape[-1]) > first) & (table < 1) & allowed
    return Thresholds(
        age=layout.age,
        fields={name: values for name, values in layout.fields.items() if name != layout.age},
        ages=np.where(chances > 0, first[..., 0] + layout.lows[axis], np.inf),
        chances=chances,
        exact=np.asarray((chances == 0) | ~lapses.any(axis=-1)),
    )
