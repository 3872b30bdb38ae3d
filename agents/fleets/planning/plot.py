"""Draw the indices of a fleet's first kinds."""

from matplotlib.figure import Figure

from token_envs.fleets.model import Fleet

from ...support import style
from ..model import fleet_heading
from .relaxed import Relaxed


def index_figure(fleet: Fleet, relaxed: Relaxed) -> Figure:
    """Each index along the age, or else the last field, with the other fields at their highest."""
    figure = Figure((6.4, 4), layout="constrained")
    axes = figure.subplots()
    for k, kind in enumerate(fleet.kinds[: len(style.COLOURS)]):
        fields = kind.layout.fields
        along = kind.layout.age or list(fields)[-1]
        position = tuple(slice(None) if name == along else -1 for name in fields)
        indices = relaxed.policy.indices[k][position]
        label = style.literal(f"{k + 1} {kind.env_id}")
        axes.plot(fields[along], indices, label=label, **style.line(k))
    axes.axhline(relaxed.price, color=style.REFERENCE_GREY, linewidth=1, label="price")
    axes.set(xlabel="age", ylabel="index, with full buckets", title=fleet_heading(fleet))
    axes.legend(frameon=False, fontsize=9)
    style.tidy(axes)
    return figure
