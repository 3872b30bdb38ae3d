"""Draw a tuned rule at work on the held-out part of its log."""

import numpy as np
from matplotlib.figure import Figure

from token_envs.arrays import Floats

from ....support import style
from ..report import start_of_stretch
from .rule import SendingRule

# The stretch that is drawn.
UPDATES = 40
MOST_SLOTS = 20_000


def receiver_figure(
    rules: dict[str, SendingRule], chosen: str, values: Floats, split: int
) -> Figure:
    """One run of the lossy channel, over the first stretch in which the readings change."""
    length = min(round(UPDATES / rules[chosen].rate), MOST_SLOTS)
    begin = split + start_of_stretch(values[split:], length)
    readings = values[begin : begin + length]
    slots = begin + np.arange(readings.size)

    names = list(dict.fromkeys([chosen, "periodic"]))
    figure = Figure((10, 2.8 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, name in zip(panels, names, strict=True):
        held, sent = _one_run(rules[name], readings)
        axes.plot(slots, readings, color="0.35", linewidth=0.8, label="readings")
        axes.step(slots, held, where="post", color=style.COLOURS[1], label="the receiver's value")
        axes.plot(slots, sent, "o", color=style.COLOURS[2], markersize=4, label="updates sent")
        axes.set_title(name, loc="left", fontsize=11)
        axes.set(ylabel=style.literal(rules[name].name))
        style.tidy(axes)
    panels[0].legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.99))
    panels[-1].set(xlabel="slot")
    return figure


def _one_run(rule: SendingRule, readings: Floats) -> tuple[Floats, Floats]:
    """In each slot, the receiver's value, and the value sent or NaN."""
    sender = rule.sender()
    channel = np.random.default_rng(0)
    held = np.full(readings.size, readings[0])
    sent = np.full(readings.size, np.nan)
    for slot, reading in enumerate(readings):
        if not sender.step(reading):
            continue
        sent[slot] = sender.value
        if channel.random() < rule.p_s:
            held[slot:] = sender.value
            if rule.ack:
                sender.ack()
    return held, sent
