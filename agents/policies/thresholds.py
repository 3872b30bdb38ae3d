"""Read a policy's thresholds on the age, and show them as a table."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from token_envs.actions import IDLE
from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import Layout
from token_envs.printing import printable

from ..support.text import aligned

MAX_SHOWN = 24  # values of one field, in a grid
MAX_LINES = 60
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
    _reachable: Bools  # by the other fields and the age

    def __getitem__(self, key: tuple[int, ...] | int) -> int | None:
        values = key if isinstance(key, tuple) else (key,)
        try:
            pairs = zip(self.fields.values(), values, strict=True)
            position = tuple(field_range.index(value) for field_range, value in pairs)
        except ValueError:
            raise KeyError(key) from None
        age = self.ages[position]
        return int(age) if np.isfinite(age) else None

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*self.fields.values())

    def __len__(self) -> int:
        return self.ages.size

    def __repr__(self) -> str:
        if len(self.actions) > 2:
            return printable("\n".join(self._action_changes()))
        return printable("\n".join(self._threshold_grids()))

    def _threshold_grids(self) -> list[str]:
        """The first two fields make a grid, and each value of the rest gets a grid of its own."""
        ranges = list(self.fields.values())
        later_fields = list(self.fields.items())[2:]
        lines = [f"Update when {self.age} is at least (- is never):"]
        for rest in itertools.islice(np.ndindex(self.ages.shape[2:]), MAX_SHOWN):
            if rest:
                pairs = zip(later_fields, rest, strict=True)
                lines += ["", ", ".join(f"{name} = {values[i]}" for (name, values), i in pairs)]
            lines += self._grid(rest)

        if ((self.chances > 0) & (self.chances < 1)).any():
            lines.append("(p): at the threshold itself, update with probability p")
        if not self._reachable.any(axis=-1).all():
            lines.append(".: no such state can be reached")
        if not self.exact.all():
            lines.append("*: the policy does not always update above this threshold")
        n_grids = math.prod(self.ages.shape[2:])
        if max([n_grids, *map(len, ranges[:2])]) > MAX_SHOWN:
            lines.append(SOME_SHOWN)
        return lines

    def _grid(self, rest: tuple[int, ...]) -> list[str]:
        names = list(self.fields)[:2]
        if not names:
            return [self._threshold_text(())]
        across = self.fields[names[-1]]
        columns = _evenly_spaced(len(across), MAX_SHOWN)
        rows = [[" \\ ".join(names), *(str(across[j]) for j in columns)]]
        if len(names) == 1:
            rows.append([self.age, *(self._threshold_text((j,)) for j in columns)])
        else:
            down = self.fields[names[0]]
            for i in _evenly_spaced(len(down), MAX_SHOWN):
                rows.append([str(down[i]), *(self._threshold_text((i, j, *rest)) for j in columns)])
        return aligned(rows)

    def _threshold_text(self, position: tuple[int, ...]) -> str:
        if not self._reachable[position].any():
            return "."
        if not np.isfinite(self.ages[position]):
            return "-"
        text = f"{self.ages[position]:.0f}"
        if self.chances[position] < 1:
            text += f" ({self.chances[position]:.3g})"
        if not self.exact[position]:
            text += "*"
        return text

    def _action_changes(self) -> list[str]:
        """For each value of the other fields, the ages at which the action changes."""
        shown = _evenly_spaced(len(self), MAX_LINES)
        labels = [list(self.fields) or [""]]
        texts = [f"action, from {self.age}"]
        for row in shown:
            position = np.unravel_index(row, self.ages.shape)
            key = [values[i] for values, i in zip(self.fields.values(), position, strict=True)]
            by_age = self.by_age[position]
            ages = np.flatnonzero(self._reachable[position])
            changes = ages[np.diff(by_age[ages], axis=0, prepend=-1).any(axis=1)]
            starts = [0 if i == ages[0] and by_age[i, IDLE] == 1 else i for i in changes]
            stretches = [
                f"{self._action_text(by_age[i])} {self.lowest + start}"
                for i, start in zip(changes, starts, strict=True)
            ]
            labels.append(list(map(str, key)) or [""])
            texts.append(", ".join(stretches) or "cannot be reached")

        pairs = zip(aligned(labels), texts, strict=True)
        lines = [f"{label}  {text}".strip() for label, text in pairs]
        if shown.size < len(self):
            lines.append(SOME_SHOWN)
        return lines

    def _action_text(self, probabilities: Floats) -> str:
        if probabilities.max() == 1:
            return self.actions[probabilities.argmax()]
        used = np.flatnonzero(probabilities)
        return " or ".join(f"{self.actions[a]} ({probabilities[a]:.3g})" for a in used)


def _evenly_spaced(count: int, most: int) -> Ints:
    """Up to `most` of the numbers below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(np.int64))


def read_thresholds(layout: Layout, probabilities: Floats, reachable: Bools) -> Thresholds:
    """The thresholds of a policy, from its probabilities in the states that are `reachable`."""
    if layout.age is None:
        raise ValueError(f"thresholds need an age field, and the policy sees none ({layout})")
    if layout.idle != IDLE:
        raise ValueError("thresholds need action 0 to idle, and the others to be updates")
    age_axis = list(layout.fields).index(layout.age)
    lowest = int(layout.lows[age_axis])
    by_age = np.moveaxis(probabilities, age_axis, -2)
    reachable = np.moveaxis(reachable, age_axis, -1)
    allowed = np.moveaxis(layout.allowed, age_axis, -1) & reachable

    p_update = by_age[..., 1:].sum(axis=-1) * reachable
    first_update = (p_update > 0).argmax(axis=-1, keepdims=True)
    p_at_threshold = np.take_along_axis(p_update, first_update, axis=-1)[..., 0]
    ever_updates = p_at_threshold > 0
    is_above = np.arange(p_update.shape[-1]) > first_update
    idles_above = (is_above & allowed & (by_age[..., IDLE] > 0)).any(axis=-1)
    return Thresholds(
        age=layout.age,
        fields={name: values for name, values in layout.fields.items() if name != layout.age},
        ages=np.where(ever_updates, lowest + first_update[..., 0], np.inf),
        chances=p_at_threshold,
        exact=np.asarray(~(ever_updates & idles_above)),
        actions=layout.actions,
        by_age=by_age,
        lowest=lowest,
        _reachable=reachable,
    )
