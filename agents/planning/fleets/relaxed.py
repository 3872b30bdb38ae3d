"""A lower bound for a fleet of any size, and the index policy that comes with it.

Let the channels limit only the long-run average number of senders, and charge a price for each
update. The sensors then decouple. With g(price) a sensor's least weighted cost plus payments,

    (the sum of g over the sensors − price × channels) / sensors

is below the cost of every schedule, at any price (Whittle, 1988). It is concave and piecewise
linear. Each choice of policies gives a line above it, so the next price is where the last rising
line and the last falling one meet, until the bound reaches that point.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from token_envs.arrays import Floats
from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ...policies.fleets import IndexPolicy, check_cells
from ...policies.policy import origin_of
from ...support.limits import SolverError
from ...support.stacks import fleet_of
from ..algebra.mdp import Mdp
from ..algebra.sweeps import Need
from ..bracket import Costs, Start, promised
from ..outcome import long_run, occupation
from ..paths import algebra_for, warm_start
from ..search import search
from ..watch import Watch

MAX_PRICES = 200
AIM = 1e-8
_BOUNDS = WeakKeyDictionary[Fleet, "Relaxed"]()


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The optimum of a fleet whose channels limit only the average number of senders.

    Attributes:
        lower_bound: No schedule costs less. It is within 1e-6 of the relaxed optimum.
        price: What one update is charged there, in units of a sensor's weighted cost.
        policy: The index policy. A state's index is the value of updating over idling at that
            price, before paying it.
    """

    lower_bound: float
    price: float
    policy: IndexPolicy
    # By cell and action: the cost plus the expected change in the relative values, if it has any.
    _levelled: Floats | None = field(default=None, repr=False)


def solve_relaxed(
    env: Any, *, time_limit: float | None = None, progress: bool | None = None
) -> Relaxed:
    """A certified lower bound on a fleet's cost, and an index policy.

    The work grows with the number of kinds of sensor, not with their counts.

    Args:
        env: A fleet.
        time_limit: The most seconds to take.
        progress: Show the bound rising, after two seconds. By default, only in a terminal.

    Returns:
        The `lower_bound`, the `price` of an update, and the `policy`.

    Raises:
        ValueError: If `env` is not a fleet, or its kinds have over 12,000,000 states in all.
        SolverError: If the time limit passes, or the bound cannot be certified as the best. It
            carries the `lower_bound` so far.
    """
    fleet = fleet_of(env)
    check_cells(fleet.layout)
    watch = Watch(f"pricing {len(fleet.kinds):,} kinds of sensor", time_limit)
    largest = max(kind.layout.size for kind in fleet.kinds)
    _BOUNDS[fleet] = watch.run(lambda: relax(fleet, watch), largest, progress)
    return _BOUNDS[fleet]


def relaxation(fleet: Fleet, progress: bool | None = False) -> Relaxed:
    """Solved once for as long as the fleet lives."""
    return _BOUNDS.get(fleet) or solve_relaxed(fleet, progress=progress)


class Line(NamedTuple):
    """A sensor's optimal policy at a price. At any other it costs `cost + price * rate`."""

    price: float
    cost: float
    rate: float
    bound: float
    start: Start | None = None
    worth: Any = None  # by cell and action, in the sensor's own units and before paying


class Seller:
    """One kind of sensor, to be solved at many prices."""

    def __init__(self, model: Model, weight: float) -> None:
        self.mdp, self.weight = Mdp(model), weight
        self.algebra = algebra_for(self.mdp)

    def silent(self) -> Line:
        """The line of never sending, which is the best at an endless price."""
        return Line(np.inf, *self._averages(np.zeros(self.mdp.shape, np.uint8)), -np.inf)

    def solved(self, price: float, near: Line | None) -> Line:
        mdp, start = self.mdp, near.start if near else None
        # In the sensor's own units, so that a small weight does not loosen the tolerance.
        payments = np.array([0, price / self.weight])
        plan = search(mdp, self.algebra, mdp.cost + payments, start or warm_start(mdp))
        same = near and start and np.array_equal(plan.policy, start.policy)
        cost, rate = (near.cost, near.rate) if near and same else self._averages(plan.policy)
        worth = np.column_stack(
            [mdp.to_table(w).ravel() for w in np.where(mdp.choices, plan.worth, 0)]
        )
        worth += Costs(mdp.cost + payments).offset - payments
        return Line(price, cost, rate, self.weight * plan.lower_bound, Start(plan.policy), worth)

    def between(self, price: float, low: Line, high: Line, tolerance: float) -> Line:
        """The chord between two bounds is a bound too, and near enough it saves a solve."""
        if high.price < np.inf:
            chord = np.interp(price, (low.price, high.price), (low.bound, high.bound))
            best = min(low, high, key=lambda line: line.cost + price * line.rate)
            if best.cost + price * best.rate - chord <= tolerance:
                return best._replace(price=price, bound=float(chord), worth=None)
        return self.solved(price, low if price - low.price < high.price - price else high)

    def _averages(self, policy: Any) -> tuple[float, float]:
        chances = self.mdp.chances(policy)
        shares = occupation(long_run(self.mdp, chances, need=Need(1e-11, np.ones(1))), chances)
        return self.weight * float((shares * self.mdp.cost).sum()), float(shares[:, 1].sum())


def relax(fleet: Fleet, watch: Watch | None = None, aim: float = AIM) -> Relaxed:
    layout = fleet.layout
    sellers = [Seller(*pair) for pair in zip(fleet.kinds, layout.weights, strict=True)]
    shares, supply = layout.counts / layout.sensors.size, layout.channels / layout.sensors.size

    def totals(lines: list[Line]) -> Floats:
        """The fleet's cost, its excess demand, and its bound."""
        cost, rate, bound = shares @ [line[1:4] for line in lines]
        return np.array([cost, rate - supply, bound - lines[0].price * supply])

    best = lows = [seller.solved(0.0, None) for seller in sellers]
    cost, excess, bound = totals(lows)
    highs, top = [seller.silent() for seller in sellers if excess > 0], cost
    for _ in range(MAX_PRICES if excess > 0 else 0):
        if watch:
            watch.offer(bound)
        (low_cost, rising, _), (high_cost, falling, _) = totals(lows), totals(highs)
        price = float(
            np.clip((high_cost - low_cost) / (rising - falling), lows[0].price, highs[0].price)
        )
        top = low_cost + price * rising
        tolerance = aim * min(abs(top), promised(top) / AIM / 4)
        if top - bound <= tolerance or price in (lows[0].price, highs[0].price):
            break
        ends = zip(sellers, lows, highs, strict=True)
        lines = [seller.between(price, low, high, tolerance / 2) for seller, low, high in ends]
        _, excess, found = totals(lines)
        lows, highs = (lines, highs) if excess > 0 else (lows, lines)
        best, bound = (lines, found) if found > bound else (best, bound)
    if not top - bound <= max(promised(top), aim * abs(top)):
        raise SolverError(
            f"the relaxed optimum was only found to lie from {bound:.9g} to {top:.9g}"
        )
    price = best[0].price
    worth = np.vstack(
        [
            (seller.solved(price, line) if line.worth is None else line).worth
            for seller, line in zip(sellers, best, strict=True)
        ]
    )
    indices = (worth[:, 0] - worth[:, 1]) * layout.weights.repeat(np.diff(layout.first_cells))
    policy = IndexPolicy(layout, layout.by_kind(indices), origin=origin_of(fleet))
    return Relaxed(float(bound), price, policy, worth if np.isfinite(worth).all() else None)
