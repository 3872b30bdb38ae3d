"""Draw the buckets, the recent ages and the updates, as text or as an image."""

import math
import string
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks
from .arrays import Ints
from .layout import Layout

Frame = str | NDArray[np.uint8]
METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 8}

HISTORY = 48
MARKS = f".{string.digits[1:]}{string.ascii_letters}+*"
BARS = "▁▂▃▄▅▆▇█"
CELL, MARGIN, PLOT_HEIGHT = 8, 16, 160
GREY, BLUE, ORANGE, GREEN = (225, 225, 225), (0, 114, 178), (213, 94, 0), (0, 158, 115)


def followed(layout: Layout) -> str:
    """The field that is drawn: the age, or else the system's first."""
    return layout.age or next(iter(layout.system_fields))


class Viewer:
    """Remembers the last few slots of one environment."""

    def __init__(self, layout: Layout, mode: str) -> None:
        self.layout = layout
        self.mode = checks.choice("render_mode", mode, METADATA["render_modes"])
        self.field = followed(layout)
        self.observations = deque([layout.lows], HISTORY)
        self.updates = deque([0], HISTORY)

    def begin(self, observation: Ints) -> None:
        self.observations = deque([observation.copy()], HISTORY)
        self.updates = deque([0], HISTORY)

    def record(self, action: int, observation: Ints) -> None:
        self.updates[-1] = int(action)
        self.updates.append(0)
        self.observations.append(observation.copy())

    def draw(self) -> Frame:
        layout, buckets = self.layout, len(self.layout.units)
        fills = self.observations[-1][:buckets] / (np.array(layout.shape[:buckets]) - 1)
        ages = np.array(self.observations)[:, list(layout.fields).index(self.field)]
        heights = ages / max(layout.fields[self.field][-1], 1)
        return self._text(fills, heights) if self.mode == "ansi" else self._image(fills, heights)

    def _text(self, fills: Any, heights: Any) -> str:
        notes = [f"[{'#' * round(10 * fill):.<10}]" for fill in fills]
        rows = [
            (name, f"{value:>3} {notes[k] if k < len(notes) else ''}")
            for k, (name, value) in enumerate(
                zip(self.layout.fields, self.observations[-1], strict=True)
            )
        ]
        rows.append((f"recent {self.field}", "".join(BARS[round(7 * h)] for h in heights)))
        marks = ".^" if len(self.layout.actions) == 2 else MARKS
        rows.append(("updates", "".join(marks[action] for action in self.updates)))
        width = max(len(name) for name, _ in rows)
        return "".join(f"{name:<{width}}  {text}".rstrip() + "\n" for name, text in rows)

    def _image(self, fills: Any, heights: Any) -> NDArray[np.uint8]:
        left, floor = MARGIN + 2 * MARGIN * len(fills), MARGIN + PLOT_HEIGHT
        image = np.full((floor + 2 * MARGIN, left + HISTORY * CELL + MARGIN, 3), 255, np.uint8)
        for k, fill in enumerate(fills):
            bucket = image[:floor, MARGIN * (2 * k + 1) : MARGIN * (2 * k + 2)]
            bucket[MARGIN:] = GREY
            bucket[floor - round(fill * PLOT_HEIGHT) :] = GREEN
        image[floor : floor + 1, left:-MARGIN] = GREY
        for slot, (height, sent) in enumerate(zip(heights, self.updates, strict=True)):
            column = image[:, left + slot * CELL : left + (slot + 1) * CELL - 1]
            column[floor - round(height * PLOT_HEIGHT) : floor] = BLUE
            mark = math.ceil(
                CELL * sent / (len(self.layout.actions) - 1)
            )  # taller for a later action
            column[floor + CELL : floor + CELL + mark] = ORANGE
        return image
