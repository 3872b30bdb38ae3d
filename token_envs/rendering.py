"""Draw the buckets, the recent ages and the updates, as text or as an image."""

import math
import string
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import checks
from .actions import IDLE
from .arrays import Floats, Ints
from .layout import Layout
from .printing import printable

Image = NDArray[np.uint8]
Frame = str | Image
METADATA: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 8}

HISTORY = 48  # slots
ACTION_MARKS = f".{string.digits[1:]}{string.ascii_letters}+*"
BARS = "▁▂▃▄▅▆▇█"

# In pixels.
SLOT_WIDTH = 8
MARGIN = 16
PLOT_HEIGHT = 160

WHITE = (255, 255, 255)
GREY = (225, 225, 225)
BLUE = (0, 114, 178)
ORANGE = (213, 94, 0)
GREEN = (0, 158, 115)


def drawn_field(layout: Layout) -> str:
    """The field that is drawn over time: the age, or else the system's first."""
    return layout.age or next(iter(layout.system_fields))


def bar(height: float) -> str:
    """The character for a height from 0 to 1."""
    return BARS[round((len(BARS) - 1) * height)]


class Viewer:
    """Remembers the last few slots of one environment, and draws them."""

    def __init__(self, layout: Layout, mode: str) -> None:
        self.layout = layout
        self.mode = checks.choice("render_mode", mode, METADATA["render_modes"])
        self.field = drawn_field(layout)
        self.begin(layout.lows)

    def begin(self, observation: Ints) -> None:
        """Start an episode."""
        self.observations = deque([observation.copy()], HISTORY)
        self.actions = deque([IDLE], HISTORY)

    def record(self, action: int, observation: Ints) -> None:
        """Note the action that was taken in the last slot, and the observation that followed."""
        self.actions[-1] = int(action)
        self.actions.append(IDLE)
        self.observations.append(observation.copy())

    def draw(self) -> Frame:
        layout = self.layout
        n_buckets = len(layout.units)
        fills = self.observations[-1][:n_buckets] / layout.highs[:n_buckets]
        column = list(layout.fields).index(self.field)
        heights = abs(np.array(self.observations)[:, column]) / layout.highs[column]
        if self.mode == "ansi":
            return self._text(fills, heights)
        return self._image(fills, heights)

    def _text(self, fills: Floats, heights: Floats) -> str:
        rows = []
        for k, name in enumerate(self.layout.fields):
            text = f"{self.observations[-1][k]:>3}"
            if k < len(fills):
                gauge = "#" * round(10 * fills[k])
                text += f" [{gauge:.<10}]"
            rows.append((name, text))
        rows.append((f"recent {self.field}", "".join(map(bar, heights))))
        marks = ".^" if len(self.layout.actions) == 2 else ACTION_MARKS
        rows.append(("updates", "".join(marks[action] for action in self.actions)))

        width = max(len(name) for name, _ in rows)
        return printable("".join(f"{name:<{width}}  {text}\n" for name, text in rows))

    def _image(self, fills: Floats, heights: Floats) -> Image:
        """A gauge for each bucket, and beside them a bar for each slot with its action below."""
        plot_left = MARGIN + 2 * MARGIN * len(fills)
        floor = MARGIN + PLOT_HEIGHT
        shape = (floor + 2 * MARGIN, plot_left + HISTORY * SLOT_WIDTH + MARGIN, 3)
        image = np.full(shape, WHITE, np.uint8)

        for k, fill in enumerate(fills):
            left = MARGIN + 2 * MARGIN * k
            gauge = image[:floor, left : left + MARGIN]
            gauge[MARGIN:] = GREY
            gauge[floor - round(fill * PLOT_HEIGHT) :] = GREEN

        image[floor, plot_left:-MARGIN] = GREY
        last_action = len(self.layout.actions) - 1
        mark_top = floor + SLOT_WIDTH
        for slot, (height, action) in enumerate(zip(heights, self.actions, strict=True)):
            left = plot_left + slot * SLOT_WIDTH
            column = image[:, left : left + SLOT_WIDTH - 1]
            column[floor - round(height * PLOT_HEIGHT) : floor] = BLUE
            mark_height = math.ceil(SLOT_WIDTH * action / last_action)
            column[mark_top : mark_top + mark_height] = ORANGE
        return image
