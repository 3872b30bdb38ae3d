"""Draw a tuned rule at work on the held-out part of its log."""

import numpy as np
from matplotlib.figure import Figure

from token_envs.arrays import Floats

from ....support import style
from .rule import SendingRule

UPDATES, MOST_SLOTS = 40, 20_000


def receiver_figure(
    rules: dict[str, SendingRule], chosen: str, values: Floats, split: int
) -> Figure:
    """One run of the lossy channel, over the first stretch in which the readings change."""
    rule, rest = rules[chosen], values[split:]
    length = min(round(UPDATES / rule.rate), MOST_SLOTS)
    begin = int(np.clip(np.argmax(rest != rest[0]) - length // 4, 0, max(rest.size - length, 0)))
    readings = rest[begin : begin + length]
    slots = split + begin + np.arange(readings.size)
    names = list(dict.fromkeys([chosen, "periodic"]))
    figure = Figure((10, 2.8 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        sender, draw = rules[name].sender(), np.random.default_rng(0)
        held, sent = np.full(slots.size, readings[0]), np.full(slots.size, np.nan)
        for t, reading in enumerate(readings):
            if sender.step(reading):
                sent[t] = sender.value
                if draw.random() < rule.p_s:
                    held[t:] = sender.value
                    sender.ack()
        axes.plot(slots, readings, color="0.35", linewidth=0.8, label="readings")
        axes.step(slots, held, where="post", color=style.COLOURS[1], label="the receiver's value")
        axes.plot(slots, sent, "o", color=style.COLOURS[2], markersize=4, label="updates sent")
        axes.set_title(name, loc="left", fontsize=11)
        axes.set(ylabel=style.literal(rule.name))
        style.tidy(axes)
    panels[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.99))
    panels[-1].set(xlabel="slot")
    return figure
