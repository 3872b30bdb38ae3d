"""Draw a log's readings, slot by slot."""

import numpy as np
from matplotlib.figure import Figure

from ...support import style
from .slots import Slotted
from .units import spoken

POINTS = 4000


def log_figure(slotted: Slotted, name: str, labels: tuple[str, ...] | None) -> Figure:
    """A long log is drawn as the range in each stretch, so that no spike is lost."""
    figure, values = Figure((10, 3.4), layout="constrained"), slotted.values
    axes, starts = figure.subplots(), np.arange(0, values.size, -(-values.size // POINTS))
    ends = np.column_stack([f.reduceat(values, starts) for f in (np.minimum, np.maximum)])
    axes.plot(starts.repeat(2), ends.ravel(), color=style.COLOURS[1], linewidth=0.8)
    if labels and len(labels) <= 20:
        axes.set_yticks(range(len(labels)), list(map(style.literal, labels)))
    length = f" of {spoken(slotted.seconds)}" if slotted.seconds else ""
    axes.set(xlabel=f"slots{length}", ylabel=style.literal(name))
    style.tidy(axes)
    return figure
