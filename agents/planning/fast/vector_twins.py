"""The loops of `sweep_kernels`, in NumPy. Each must round exactly as its loop does."""

from typing import Any

import numpy as np

from token_envs.arrays import Actions, Floats


def add(out: Floats, weight: float, source: Floats, overwrite: bool) -> None:
    if overwrite:
        np.multiply(weight, source, out)
    else:
        out += weight * source


def share(out: Floats, source: Floats, factors: Floats, overwrite: bool) -> None:
    np.add(0.0 if overwrite else out, source * factors, out)


def choose(
    out: Floats, paid: Floats, discount: float, expected: Any, policy: Actions, action: int
) -> None:
    taken = policy == action
    np.add(
        paid, discount * np.where(taken, expected[1], expected[0]), out, where=action == 1 or taken
    )


def redirect(
    out: Floats, chance: float, wrong: Floats, right: Floats, levels: Any, to: Any
) -> None:
    if levels.size:
        out[levels] += chance * (right[to] - wrong[levels])


def divert(out: Floats, mass: Floats, levels: Any, to: Any) -> None:
    if levels.size:
        np.add.at(out, to, mass[levels])
        mass[levels] = 0.0


def substitute(x: Floats, targets: Any, origins: Any, weights: Floats, direction: int) -> None:
    values, steps = x.tolist(), (part[::direction].tolist() for part in (targets, origins, weights))
    for target, origin, weight in zip(*steps, strict=True):
        values[target] += weight * values[origin]
    x[:] = values


def differ(change: Floats, size: Floats, chance: float, counts: Floats, pairs: Any) -> None:
    coarse, fine, next_coarse, next_fine = pairs
    step = chance * counts * ((next_coarse - coarse) + (next_fine - fine))
    change += step
    size += abs(step)


def differ_at(sums: Any, chance: float, here: Any, there: Any, levels: Any, to: Any) -> None:
    step = chance * ((there[0][to] - here[0][levels]) + (there[1][to] - here[1][levels]))
    sums[0][levels] += step
    sums[1][levels] += abs(step)
