"""Read a policy's thresholds on the age, and show them as a table."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Bools, Floats
from token_envs.layout import Layout

from ..support.text import aligned

MAX_SHOWN, MAX_LINES = 24, 60
SOME_SHOWN = "Only evenly spaced values are shown; the policy holds them all."


@dataclass(frozen=True, eq=False, repr=False)
class Thresholds(Mapping[tuple[int, ...], int | None]):
    """Maps the other fields' values to the least age of an update, or to None for never.

    Printing it gives a table. With more than two actions, that shows which is taken at each age.

    Attributes:
        age: The name of the age field.
        fields: The fields other than the age.
        ages: The thresholds, one axis per field; infinite where the policy never updates.
        chances: The probability of updating at the threshold itself.
        exact: Whether the policy always updates above the threshold.
        actions: The actions' names.
        by_age: The policy's probabilities, by the other fields, the age and the action.
        lowest: The lowest age.
    """

    age: str
    fields: dict[str, range]
    ages: Floats
    chances: Floats
    exact: Bools
    actions: tuple[str, ...]
    by_age: Floats
    lowest: int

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
        if len(self.actions) > 2:
            return self._stretches()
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
            lines.append(SOME_SHOWN)
        return "\n".join(notes + lines)

    def _stretches(self) -> str:
        """For each value of the other fields, the ages at which the action changes."""
        shown = np.unique(np.linspace(0, len(self) - 1, MAX_LINES).round().astype(int))
        labels, lines = [list(self.fields) or [""]], [f"action, from {self.age}"]
        for at in zip(*np.unravel_index(shown, self.ages.shape or (1,)), strict=True):
            rows = self.by_age[at[: self.ages.ndim]]
            starts = np.flatnonzero(np.diff(rows, axis=0, prepend=-1).any(axis=1))
            labels.append(
                [str(r[i]) for r, i in zip(self.fields.values(), at, strict=False)] or [""]
            )
            lines.append(", ".join(f"{self._choice(rows[i])} {i + self.lowest}" for i in starts))
        text = [
            f"{label}  {line}".strip() for label, line in zip(aligned(labels), lines, strict=True)
        ]
        return "\n".join(text + [SOME_SHOWN] * (shown.size < len(self)))

    def _choice(self, chances: Floats) -> str:
        if chances.max() == 1:
            return self.actions[chances.argmax()]
        return " or ".join(f"{self.actions[a]} ({chances[a]:.3g})" for a in np.flatnonzero(chances))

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


def read_thresholds(layout: Layout, probabilities: Floats) -> Thresholds:
    if layout.age is None:
        raise ValueError(f"thresholds need an age field, and the system names none ({layout})")
    axis = list(layout.fields).index(layout.age)
    by_age, allowed = np.moveaxis(probabilities, axis, -2), np.moveaxis(layout.allowed, axis, -1)
    table = by_age[..., 1:].sum(axis=-1)
    first = (table > 0).argmax(axis=-1, keepdims=True)
    chances = np.take_along_axis(table, first, axis=-1)[..., 0]
    lapses = (np.arange(table.shape[-1]) > first) & (by_age[..., 0] > 0) & allowed
    return Thresholds(
        age=layout.age,
        fields={name: values for name, values in layout.fields.items() if name != layout.age},
        ages=np.where(chances > 0, first[..., 0] + layout.lows[axis], np.inf),
        chances=chances,
        exact=np.asarray((chances == 0) | ~lapses.any(axis=-1)),
        actions=layout.actions,
        by_age=by_age,
        lowest=int(layout.lows[axis]),
    )
