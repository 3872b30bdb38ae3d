"""Draw the recent ages and updates of a fleet's first sensors, one to a row."""

from collections import deque

import numpy as np

from .. import checks
from ..arrays import Bools, Floats, Ints
from ..rendering import (
    BLUE,
    HISTORY,
    MARGIN,
    METADATA,
    ORANGE,
    SLOT_WIDTH,
    WHITE,
    Frame,
    Image,
    bar,
    drawn_field,
)
from .layout import FleetLayout

SENSORS_SHOWN = 20
ROW_HEIGHT = 24  # pixels


class FleetViewer:
    """Remembers the last few slots of one fleet, and draws them."""

    def __init__(self, layout: FleetLayout, mode: str) -> None:
        self.layout = layout
        self.mode = checks.choice("render_mode", mode, METADATA["render_modes"])
        self.sensors = [layout.kinds[kind] for kind in layout.sensors[:SENSORS_SHOWN]]
        offsets = [list(sensor.fields).index(drawn_field(sensor)) for sensor in self.sensors]
        self.columns = layout.starts[: len(offsets)] + offsets
        self.heights = deque[Floats](maxlen=HISTORY)
        self.updates = deque[Bools](maxlen=HISTORY)
        self.record(np.zeros(0, np.bool_), layout.lows, is_reset=True)

    def record(self, sent: Bools, observation: Ints, is_reset: bool) -> None:
        """Note who sent in the last slot, and the observation that followed."""
        if is_reset:
            self.heights.clear()
            self.updates.clear()
        else:
            self.updates[-1] = sent[:SENSORS_SHOWN].copy()
        end = self.layout.starts[len(self.sensors)]
        self.latest = observation[:end].tolist()
        self.heights.append(abs(observation[self.columns]) / self.layout.highs[self.columns])
        self.updates.append(np.zeros(len(self.sensors), np.bool_))

    def draw(self) -> Frame:
        heights = np.transpose(self.heights)  # by sensor and slot
        updates = np.transpose(self.updates)
        if self.mode == "ansi":
            return self._text(heights, updates)
        return self._image(heights, updates)

    def _text(self, heights: Floats, updates: Bools) -> str:
        starts = self.layout.starts
        lines = [f"{self.layout}; ^ is an update"]
        for i, sensor in enumerate(self.sensors):
            marks = np.where(updates[i], "^", [bar(height) for height in heights[i]])
            fields = zip(sensor.fields, self.latest[starts[i] : starts[i + 1]], strict=True)
            state = ", ".join(f"{name} {value}" for name, value in fields)
            lines.append(f"{i + 1:>2} {''.join(marks)}  {state}")
        hidden = self.layout.sensors.size - len(self.sensors)
        if hidden:
            lines.append(f"and {hidden:,} more")
        return "\n".join(lines) + "\n"

    def _image(self, heights: Floats, updates: Bools) -> Image:
        shape = (len(heights) * ROW_HEIGHT + 2 * MARGIN, HISTORY * SLOT_WIDTH + 2 * MARGIN, 3)
        image = np.full(shape, WHITE, np.uint8)
        for (i, slot), height in np.ndenumerate(heights):
            floor = MARGIN + (i + 1) * ROW_HEIGHT
            top = floor - 2 - round(height * (ROW_HEIGHT - 4))
            left = MARGIN + slot * SLOT_WIDTH
            image[top:floor, left : left + SLOT_WIDTH - 1] = ORANGE if updates[i, slot] else BLUE
        return image
