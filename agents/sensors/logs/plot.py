"""Draw a log's readings, slot by slot."""

import math

import numpy as np
from matplotlib.figure import Figure

from ...support import style
from .slots import Slotted
from .units import spoken

POINTS = 4000


def log_figure(slotted: Slotted, name: str, labels: tuple[str, ...] | None) -> Figure:
    """A long log is drawn as the range in each stretch, so that no spike is lost."""
    values = slotted.values
    starts = np.arange(0, values.size, math.ceil(values.size / POINTS))
    lows = np.minimum.reduceat(values, starts)
    highs = np.maximum.reduceat(values, starts)
    zigzag = np.column_stack([lows, highs]).ravel()

    figure = Figure((10, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(starts.repeat(2), zigzag, color=style.COLOURS[1], linewidth=0.8)
    if labels and len(labels) <= 20:
        axes.set_yticks(range(len(labels)), list(map(style.literal, labels)))
    length = f" of {spoken(slotted.seconds)}" if slotted.seconds else ""
    axes.set(xlabel=f"slots{length}", ylabel=style.literal(name))
    style.tidy(axes)
    return figure
