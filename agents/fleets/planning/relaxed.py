"""Whittle's relaxation (1988): a lower bound for a fleet of any size, and its index policy.

Let the channels limit only the long-run average number of senders, and charge a price for each
update. The sensors then decouple. With g(price) a sensor's least weighted cost plus payments, the
Lagrangian dual

    (the sum of g over the sensors − price × channels) / sensors

is below the cost of every schedule, at any price. It is concave and piecewise linear, and is
maximised by Kelley's cutting-plane method (1960). The next price is where the last rising cut and
the last falling one meet, until the dual reaches that point.
"""

from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from token_envs.arrays import Floats
from token_envs.fleets.model import Fleet

from ...planning.errors import SolverError
from ...planning.markov.bellman import promised
from ...planning.methods.progress import SolveMonitor
from ...planning.methods.solvers import Orderings
from ...policies.fleets.schedules import IndexPolicy, check_cells
from ...support.caveats import Caveats, ShowsCaveats
from ...support.deadlines import check_deadline
from ..caps import capped_fields, caveats_of_caps
from ..model import fleet_origin
from .subproblem import ArmSubproblem, Cut

MAX_PRICES = 200
MANY_KINDS = 100
SAMPLE_SIZE = 60  # kinds, or a fifth of them
SAMPLE_AIM = 1e-3
PRICE_FACTORS = (1.1, 1.3, 2, 4)  # the steps away from the sample's price
RTOL = 1e-8  # the relative accuracy of the bound

_BOUNDS = WeakKeyDictionary[Fleet, "Relaxed"]()


@dataclass(frozen=True, eq=False, repr=False)
class Relaxed(ShowsCaveats):
    """The optimum of a fleet whose channels limit only the average number of senders.

    Attributes:
        lower_bound: No schedule costs less. It is within 1e-6 of the relaxed optimum.
        price: What one update is charged there, in units of a sensor's weighted cost.
        policy: The index policy. A state's index is the value of updating over idling at that
            price, before paying it.
        caveats: Those of the caps. The bound holds without them too, but may then be loose.
    """

    lower_bound: float
    price: float
    policy: IndexPolicy
    # c + Ph − h by cell and action, if the sensors have relative values h.
    _shaped_costs: Floats | None = field(default=None, repr=False)
    caveats: Caveats = field(default=(), repr=False, kw_only=True)


def relaxed_optimum(
    fleet: Fleet, *, time_limit: float | None = None, progress: bool | None = None
) -> Relaxed:
    """The certified bound and its index policy, under a monitor."""
    check_cells(fleet.layout)
    monitor = SolveMonitor(f"pricing {len(fleet.kinds):,} kinds of sensor", time_limit)
    relaxed = monitor.run(lambda: relax(fleet, monitor), progress)
    _BOUNDS[fleet] = relaxed
    return relaxed


def relaxation(fleet: Fleet, progress: bool | None = False) -> Relaxed:
    """The same, solved once for as long as the fleet lives."""
    return _BOUNDS.get(fleet) or relaxed_optimum(fleet, progress=progress)


class _FleetCut(NamedTuple):
    """The kinds' cuts at one price, added up: a line on or above the dual."""

    cuts: list[Cut]  # by kind
    price: float
    cost: float
    slope: float  # the updates that are wanted beyond what the channels carry, per sensor
    lower_bound: float  # on the dual at `price`


class _Maximum(NamedTuple):
    """What is known of the dual's maximum."""

    best: _FleetCut  # the cut with the highest lower bound
    upper_bound: float
    at_caps: Floats  # of the relaxed optimum


class _Market(NamedTuple):
    """The kinds that bid for the channels."""

    arms: list[ArmSubproblem]
    shares: Floats  # of the sensors, by kind
    supply: float  # channels per sensor

    def total(self, cuts: list[Cut]) -> _FleetCut:
        price = cuts[0].price
        cost, demand, bound = self.shares @ [(cut.cost, cut.rate, cut.lower_bound) for cut in cuts]
        return _FleetCut(cuts, price, cost, demand - self.supply, bound - price * self.supply)

    def at_caps(self, total: _FleetCut) -> Floats:
        return np.asarray(self.shares @ [cut.at_caps for cut in total.cuts])

    def solve(self, price: float, near: _FleetCut | None = None) -> _FleetCut:
        """Every kind at one price. With no cut that is `near`, each starts from a like kind's."""
        if near is not None:
            pairs = zip(self.arms, near.cuts, strict=True)
            return self.total([arm.solve(price, cut) for arm, cut in pairs])
        cuts = {}
        hint = None
        for arm in sorted(self.arms, key=lambda arm: arm.weight):
            cuts[arm] = arm.solve(price, None, hint)
            if price > 0:
                hint = cuts[arm].policy
        return self.total([cuts[arm] for arm in self.arms])

    def sample(self) -> "_Market":
        n_kinds = min(SAMPLE_SIZE, len(self.arms) // 5)
        kinds = np.linspace(0, len(self.arms) - 1, n_kinds).astype(int)
        shares = self.shares[kinds]
        return _Market([self.arms[kind] for kind in kinds], shares / shares.sum(), self.supply)


def relax(fleet: Fleet, monitor: SolveMonitor | None = None, rtol: float = RTOL) -> Relaxed:
    """Maximise the dual to the relative accuracy `rtol`, and read the indices at its best price."""
    layout = fleet.layout
    orderings: Orderings | None = {} if len(fleet.kinds) >= MANY_KINDS else None
    capped = capped_fields(fleet)
    arms = []
    for kind, weight in zip(fleet.kinds, layout.weights.tolist(), strict=True):
        check_deadline()
        arms.append(ArmSubproblem(kind, weight, capped, orderings))
    n_sensors = layout.sensors.size
    market = _Market(arms, layout.counts / n_sensors, layout.channels / n_sensors)

    best, upper_bound, at_caps = _maximise_dual(market, monitor, rtol)
    if not upper_bound - best.lower_bound <= max(promised(upper_bound), rtol * abs(upper_bound)):
        raise SolverError(
            f"the relaxed optimum was only found to lie from {best.lower_bound:.9g} to "
            f"{upper_bound:.9g}"
        )

    by_kind = [arm.shaped_costs(cut) for arm, cut in zip(arms, best.cuts, strict=True)]
    shaped_costs = np.vstack(by_kind)
    idling, updating = shaped_costs.T
    weights = layout.weights.repeat(np.diff(layout.first_cells))
    indices = layout.by_kind((idling - updating) * weights)
    policy = IndexPolicy(layout, indices, origin=fleet_origin(fleet))
    return Relaxed(
        lower_bound=float(best.lower_bound),
        price=best.price,
        policy=policy,
        _shaped_costs=shaped_costs if np.isfinite(shaped_costs).all() else None,
        caveats=caveats_of_caps(capped, at_caps),
    )


def _maximise_dual(market: _Market, monitor: SolveMonitor | None, rtol: float) -> _Maximum:
    """Kelley's method."""
    rising, falling = _first_cuts(market)
    if falling is None:
        return _Maximum(rising, rising.cost, market.at_caps(rising))
    best = max(rising, falling, key=lambda cut: cut.lower_bound if cut.price < np.inf else -np.inf)

    for _ in range(MAX_PRICES):
        if monitor:
            monitor.offer(best.lower_bound)
        crossing = (falling.cost - rising.cost) / (rising.slope - falling.slope)
        price = float(np.clip(crossing, rising.price, falling.price))
        upper_bound = rising.cost + price * rising.slope
        tolerance = rtol * min(abs(upper_bound), promised(upper_bound) / RTOL / 4)
        is_stuck = price in (rising.price, falling.price)
        if upper_bound - best.lower_bound <= tolerance or is_stuck:
            break

        ends = zip(market.arms, rising.cuts, falling.cuts, strict=True)
        cuts = [arm.solve_between(price, low, high, tolerance / 2) for arm, low, high in ends]
        newest = market.total(cuts)
        if newest.slope > 0:
            rising = newest
        else:
            falling = newest
        if newest.lower_bound > best.lower_bound:
            best = newest

    weight = rising.slope / (rising.slope - falling.slope)  # in the mixture that fills the channels
    at_caps = (1 - weight) * market.at_caps(rising) + weight * market.at_caps(falling)
    return _Maximum(best, upper_bound, at_caps)


def _first_cuts(market: _Market) -> tuple[_FleetCut, _FleetCut | None]:
    """A rising cut and a falling one. If even free updates leave channels over, only that cut.

    With many kinds, the best price for a sample of them shows where to look.
    """
    rising = None
    falling = None
    if len(market.arms) >= MANY_KINDS:
        price = _maximise_dual(market.sample(), None, SAMPLE_AIM).best.price
        cut = None
        for factor in PRICE_FACTORS if price > 0 else ():
            cut = market.solve(price, near=cut)
            if cut.slope > 0:
                rising = cut
                price *= factor
            else:
                falling = cut
                price /= factor
            if rising and falling:
                break

    rising = rising or market.solve(0.0)
    if not rising.slope > 0:
        return rising, None
    return rising, falling or market.total([arm.never_sending() for arm in market.arms])
