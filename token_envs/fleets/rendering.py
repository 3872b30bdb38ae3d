"""Draw the recent ages and updates of a fleet's first sensors, one to a row."""

from collections import deque
from typing import Any

import numpy as np

from .. import checks
from ..arrays import Bools, Ints
from ..rendering import BARS, BLUE, CELL, HISTORY, MARGIN, METADATA, ORANGE, Frame, followed
from .layout import FleetLayout

SHOWN, ROW = 20, 24


class FleetViewer:
    """Remembers the last few slots of one fleet."""

    def __init__(self, layout: FleetLayout, mode: str) -> None:
        self.layout = layout
        self.mode = checks.choice("render_mode", mode, METADATA["render_modes"])
        self.kinds = [layout.kinds[kind] for kind in layout.sensors[:SHOWN]]
        offsets = [list(kind.fields).index(followed(kind)) for kind in self.kinds]
        self.columns = layout.starts[: len(offsets)] + offsets
        self.ages, self.updates = deque[Any](maxlen=HISTORY), deque[Any](maxlen=HISTORY)
        self.record(np.zeros(0, np.bool_), layout.lows, fresh=True)

    def record(self, sent: Bools, observation: Ints, fresh: bool) -> None:
        if fresh:
            self.ages.clear()
            self.updates.clear()
        else:
            self.updates[-1] = sent[:SHOWN].copy()
        self.latest = observation[: self.layout.starts[len(self.kinds)]].tolist()
        self.ages.append(observation[self.columns] / self.layout.highs[self.columns])
        self.updates.append(np.zeros(len(self.kinds), np.bool_))

    def draw(self) -> Frame:
        rows = list(zip(np.transpose(self.ages), np.transpose(self.updates), strict=True))
        return self._text(rows) if self.mode == "ansi" else self._image(rows)

    def _text(self, rows: list[Any]) -> str:
        lines, starts = [f"{self.layout}; ^ is an update"], self.layout.starts
        for i, (kind, (heights, updates)) in enumerate(zip(self.kinds, rows, strict=True)):
            marks = np.where(updates, "^", [BARS[round(7 * height)] for height in heights])
            values = zip(kind.fields, self.latest[starts[i] : starts[i + 1]], strict=True)
            lines.append(f"{i + 1:>2} {''.join(marks)}  {', '.join(f'{n} {v}' for n, v in values)}")
        if hidden := self.layout.sensors.size - len(rows):
            lines.append(f"and {hidden:,} more")
        return "\n".join(lines) + "\n"

    def _image(self, rows: list[Any]) -> Any:
        image = np.full(
            (len(rows) * ROW + 2 * MARGIN, HISTORY * CELL + 2 * MARGIN, 3), 255, np.uint8
        )
        for i, (heights, updates) in enumerate(rows):
            floor = MARGIN + (i + 1) * ROW
            for slot, (height, sent) in enumerate(zip(heights, updates, strict=True)):
                left, top = MARGIN + slot * CELL, floor - 2 - round(height * (ROW - 4))
                image[top:floor, left : left + CELL - 1] = ORANGE if sent else BLUE
        return image
