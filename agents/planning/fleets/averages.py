"""What a schedule achieves on a small fleet in the long run.

GMRES moves the start distribution within the range of I − P until it stands still. That gives the
limit from this start, whatever the chain's periods and classes. It would miss a very slow leak, so
relative values must then show the same cost in every state that can occur. Where they cannot, the
chain is written out and solved by elimination.

A schedule is given as *chances* by phase, set of senders and state. The phases follow in turn.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from token_envs.arrays import Floats

from ...policies.fleets import FleetPolicy, RandomOrder, RoundRobin
from ...support.threads import serial_blas
from ..algebra import chains
from ..outcome import Outcome
from ..paths import SMALL
from .joint import Joint, solved

CHUNK = 100_000
ACCURACY, AGREEMENT = 1e-12, 1e-8


@dataclass(frozen=True, eq=False)
class FleetOutcome(Outcome):
    """A fleet's long-run averages.

    Attributes:
        cost: The mean over the sensors of weight times cost.
        rates: Each sensor's updates per slot.
        at_cap: The mean share of time that a sensor spends at its greatest age.
        sensor_costs: Each sensor's average cost, before its weight.
    """

    sensor_costs: tuple[float, ...]


def chances_of(joint: Joint, policy: FleetPolicy) -> Any:
    subsets, own, count = joint.subsets, policy.layout, len(joint.arms)
    phases = count // np.gcd(count, own.channels) if isinstance(policy, RoundRobin) else 1
    taken, draw = np.zeros((phases, 1, joint.size), np.uint8), np.random.default_rng(0)
    # The policy may group the same sensors into other kinds.
    shift = own.first_cells[own.sensors] - subsets.fleet.first_cells[subsets.fleet.sensors]
    for first in range(0, joint.size, CHUNK):
        cells = subsets.cells(np.arange(first, min(first + CHUNK, joint.size)))
        allowed = own.allowed[cells + shift] & subsets.fleet.allowed[cells]
        for phase in range(phases):
            picks = policy.choose(cells + shift, allowed, phase, draw)
            taken[phase, 0, first : first + CHUNK] = subsets.granted(picks, cells)
    if not isinstance(policy, RandomOrder):
        return taken == np.arange(joint.actions)[:, None]
    senders = subsets.members.sum(axis=1)
    fullest = subsets.choices & (senders[:, None] == senders[taken])
    return fullest / fullest.sum(axis=1, keepdims=True)


@serial_blas()
def averages(joint: Joint, chances: Any) -> FleetOutcome:
    shares = _iterated(joint, chances) if joint.size >= SMALL else None
    shares = _eliminated(joint, chances) if shares is None else shares
    own, sizes = [np.zeros(arm.cost.shape) for arm in joint.arms], joint.subsets.sizes
    for number, members in enumerate(joint.subsets.members):
        time = (shares * chances[:, number]).sum(axis=0).reshape(sizes)
        for i, sends in enumerate(members):
            own[i][int(sends)] += np.moveaxis(time, i, 0).reshape(sizes[i], -1).sum(axis=1)
    costs, rates, capped = np.transpose(
        [
            ((time * arm.cost).sum(), time[1].sum(), time[:, arm.capped].sum())
            for time, arm in zip(own, joint.arms, strict=True)
        ]
    )
    cost = float(joint.shares @ costs)
    return FleetOutcome(cost, tuple(rates.tolist()), float(capped.mean()), tuple(costs.tolist()))


def _iterated(joint: Joint, chances: Any) -> Floats | None:
    """The shares of time by phase and state, if they can be certified."""
    used = [np.flatnonzero(phase.any(axis=1)) for phase in chances]
    steps, costs = (
        list(map(joint.backwards, chances)),
        [(c * joint.cost.T).sum(axis=0) for c in chances],
    )

    def onwards(shares: Floats) -> list[Floats]:
        path = [shares]
        for phase, sets in zip(chances, used, strict=True):
            path.append(joint.pushed(path[-1], phase, sets))
        return path

    def back(values: Any, paid: float = 0.0) -> Any:
        for step, cost in zip(steps[::-1], costs[::-1], strict=True):
            values = step(values) + paid * cost
        return values

    seen = joint.start > 0
    while ((wider := seen | (onwards(1.0 * seen)[-1] > 0)) != seen).any():
        seen = wider
    right = seen * back(np.zeros(joint.size), paid=1)
    values = solved(lambda x: seen * (x - back(x) + x[seen].mean()), right, ACCURACY)
    if values is None:
        return None
    change = solved(lambda x: x - onwards(x)[-1], onwards(joint.start)[-1] - joint.start, ACCURACY)
    if change is None:
        return None
    shares = np.array(onwards((joint.start + change).clip(0))[:-1])
    shares /= shares.sum()
    gains = (back(values, paid=1) - values)[seen] / len(chances)
    error = abs(gains - (shares * costs).sum()).max() + 1e-15 * abs(values).max()
    return shares if error <= AGREEMENT * max(abs(gains).max(), 1e-3 * abs(right).max()) else None


def _eliminated(joint: Joint, chances: Any) -> Floats:
    blocks = np.full((len(chances),) * 2, None)
    for phase, weights in enumerate(chances):
        mixing = sparse.hstack([sparse.diags_array(1.0 * row) for row in weights], "csr")
        blocks[phase, (phase + 1) % len(chances)] = mixing @ joint.matrix
    chain = sparse.block_array(blocks, format="csr")
    chain.eliminate_zeros()
    start = np.pad(joint.start, (0, chain.shape[0] - joint.size))
    return chains.long_run(chain, start).reshape(-1, joint.size)
