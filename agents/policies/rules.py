"""A controller as a short list of rules, for people to read.

A node's observations are split along one field at a time, as in a decision tree, until each part
has one answer and one next node. An observation that cannot occur there may fall on either side.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import Layout
from token_envs.printing import printable

from ..support.text import aligned_left

MOST_RULES = 1000

Box = dict[str, range]  # the values of each field that a rule covers


def as_table(layout: Layout, probabilities: Floats, next_nodes: Ints, can_occur: Bools) -> str:
    """One rule to a line. The arrays have a row for each node and then each observation."""
    cells = _cells(layout, probabilities, next_nodes, can_occur)
    lines = aligned_left(
        [["node", "if", "action", "next node"], *itertools.islice(cells, MOST_RULES)]
    )
    if next(cells, None):
        lines.append(f"... and more, for {next_nodes.size // layout.size:,} nodes in all")
    return printable("\n".join(lines))


def _cells(
    layout: Layout, probabilities: Floats, next_nodes: Ints, can_occur: Bools
) -> Iterator[list[str]]:
    observations = layout.observations()
    for node in range(next_nodes.size // layout.size):
        rows = node * layout.size + np.flatnonzero(can_occur.reshape(-1, layout.size)[node])
        outcomes = np.column_stack([probabilities[rows], next_nodes[rows]])
        outcomes, labels = np.unique(outcomes, axis=0, return_inverse=True)
        leaves = _leaves(layout.fields, observations[rows % layout.size], labels.ravel())
        for i, (box, label) in enumerate(leaves):
            *chances, next_node = outcomes[label].tolist()
            action = _describe_answer(layout, chances)
            yield ["" if i else str(node), _describe_box(layout, box), action, f"{next_node:.0f}"]


def _leaves(box: Box, observations: Ints, labels: Ints) -> Iterator[tuple[Box, int]]:
    """Boxes that cover `box`, each with the label of all the observations in it."""
    pending = [(box, np.arange(labels.size))] if labels.size else []
    while pending:
        box, inside = pending.pop()
        if (labels[inside] == labels[inside[0]]).all():
            yield box, int(labels[inside[0]])
            continue
        splits = [_best_cut(values, labels[inside]) for values in observations[inside].T]
        axis = int(np.argmin([impurity for impurity, _ in splits]))
        _, cut = splits[axis]
        name, values = list(box.items())[axis]
        is_low = observations[inside, axis] < cut
        pending.append((box | {name: range(cut, values.stop)}, inside[~is_low]))
        pending.append((box | {name: range(values.start, cut)}, inside[is_low]))


def _best_cut(values: Ints, labels: Ints) -> tuple[float, int]:
    """The least Gini impurity of any cut along one field, and the first value above that cut."""
    distinct, positions = np.unique(values, return_inverse=True)
    if distinct.size == 1:
        return np.inf, 0
    counts = np.zeros((distinct.size, labels.max() + 1))
    np.add.at(counts, (positions, labels), 1)
    below = counts.cumsum(axis=0)[:-1]
    sides = np.array([below, counts.sum(axis=0) - below])
    sizes = sides.sum(axis=-1)
    impurities = (sizes - (sides**2).sum(axis=-1) / sizes).sum(axis=0)
    return float(impurities.min()), int(distinct[impurities.argmin() + 1])


def _describe_box(layout: Layout, box: Box) -> str:
    conditions = [
        f"{name} {values[0]}" + (f"..{values[-1]}" if len(values) > 1 else "")
        for name, values in box.items()
        if values != layout.fields[name]
    ]
    return ", ".join(conditions) or "always"


def _describe_answer(layout: Layout, chances: list[float]) -> str:
    pairs = [(name, p) for name, p in zip(layout.actions, chances, strict=True) if p]
    return ", ".join(name if len(pairs) == 1 else f"{name} {p:.6g}" for name, p in pairs)
