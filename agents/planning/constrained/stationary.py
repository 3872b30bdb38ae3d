"""Turn a mixture of policies into one randomised policy that spends its time in the same way.

Dividing the mixture's occupation measure by each state's total gives such a policy, unless the
policies mixed live in separate states: "never" at the age cap, say, and a threshold that stays
below it. A *bridge*, which tosses coins, is then mixed in to join them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from token_envs.arrays import Floats

from ..errors import SolverError
from ..markov.chains import classes, passing_visits
from ..markov.end_components import EndComponents
from ..outcome import overspend, summarise
from .lagrangian import Candidate, Lagrangian
from .mixing import Mixture, mix

OVERSPEND = 1e-9
NEARNESS = 1e-7
RARELY = (
    "no stationary policy is exactly optimal here; the one returned moves very rarely between "
    "parts of the system, so only a vast run shows its averages"
)
ON_AVERAGE = (
    "a run ends up in one of several separate parts of the system, and the budgets hold on average "
    "over those, not in each"
)


class Attempt(NamedTuple):
    """A mixture; what to do where it spends no time; and how far above the optimum it may be."""

    mixture: Mixture
    elsewhere: Floats
    slack: float
    notes: tuple[str, ...] = ()


def stationary(dual: Lagrangian, mixture: Mixture) -> tuple[Candidate, list[str]]:
    """The policy, and what its user should be warned of."""
    parts = EndComponents(dual.mdp)
    for joined, elsewhere, slack, notes in _attempts(dual, parts, mixture):
        if not joined.candidates:
            continue
        chances = _normalised(joined.shares.T[..., None], elsewhere)
        policy = dual.measure(chances)
        if policy.cost > mixture.cost + 1.5 * slack or _overspends(dual, policy.shares):
            continue
        labels, recurrent = classes(dual.mdp.chain(chances), dual.system.start > 0)
        kinds, examples = np.unique(labels[recurrent], return_index=True)
        homes = parts.nodes[recurrent][examples]
        over = [_overspends(dual, policy.shares * (labels == kind)[:, None]) for kind in kinds]
        # Classes within one part can be joined, so none of those may overspend.
        if (np.bincount(homes)[homes[over]] == 1).all():
            return policy, [*notes, *[ON_AVERAGE] * any(over)]
    raise SolverError(
        f"the constrained optimum is {mixture.cost + dual.costs.offset:.9g}, but no stationary "
        "policy was found that reaches it: it takes a choice, made once, between separate parts of "
        "the system"
    )


def _attempts(dual: Lagrangian, parts: EndComponents, mixture: Mixture) -> Iterator[Attempt]:
    best = dual.mdp.chances(dual.plan.policy)
    slack = dual.costs.tolerance(mixture.cost, NEARNESS)
    yield Attempt(mixture, best, slack)
    best = _routes(dual, mixture, best)
    yield Attempt(mixture, best, slack)

    # Within the parts that are used, a bridge takes only actions that stay.
    used = np.isin(parts.nodes, parts.nodes[mixture.shares.any(axis=1)])[:, None]
    staying = used & parts.staying.reshape(best.shape)
    best = _normalised(best * staying, _normalised(staying, best))
    worth = np.where(staying, dual.plan.worth, np.inf)
    coins = np.random.default_rng(0).uniform(0.05, 0.95, (6, *best.shape))
    for width in (0.01, 1, 100):
        ties = staying & (worth <= worth.min(axis=0) + width * slack)
        ties &= ties.sum(axis=0) > 1
        bridges = [dual.measure(_normalised(ties * coin, best)) for coin in (1, *coins)]
        rebates = np.repeat([0, slack], [len(dual.candidates), len(bridges)])
        yield Attempt(mix(dual.candidates + bridges, rebates), bridges[0].chances, slack)

    # Any weight on a bridge over all states costs something, so the weight is set, not optimised.
    bridge = dual.measure(_normalised(staying, best))
    loss = bridge.priced(dual.multipliers) - dual.plan.lower_bound
    over, spare = bridge.excess > 0, -np.min([c.excess for c in dual.candidates], axis=0)
    affordable = 0.5 * np.min(spare[over] / bridge.excess[over], initial=1, where=spare[over] > 0)
    # The least weights may be too small for a probability near 1 to hold them.
    for price in (slack, *(mixture.cost - dual.costs.least) * NEARNESS * np.array([1, 3, 10])):
        weight = min(price / max(loss, 1e-300), affordable)
        diluted = [_blend(old, bridge, weight) for old in dual.candidates]
        yield Attempt(mix(diluted), bridge.chances, price, (RARELY,))


def _blend(old: Candidate, bridge: Candidate, weight: float) -> Candidate:
    """Its excess is overstated, to leave room for the rounding of the policy's probabilities."""
    excess = (1 - weight) * old.excess + weight * bridge.excess
    return Candidate(
        old.chances,
        (1 - weight) * old.shares + weight * bridge.shares,
        (1 - weight) * old.cost + weight * bridge.cost,
        excess + 4e-9 * abs(excess),
    )


def _routes(dual: Lagrangian, mixture: Mixture, elsewhere: Floats) -> Floats:
    """On the way to its recurrent states, each policy counts by its visits to a state."""
    visits = np.zeros(elsewhere.shape)
    for weight, candidate in zip(mixture.weights, mixture.candidates, strict=True):
        chain, start = dual.mdp.chain(candidate.chances), dual.system.start
        passing = weight * passing_visits(chain, start, classes(chain, start > 0)[1])[:, None]
        visits += passing * candidate.chances
    return _normalised(visits, elsewhere)


def _normalised(weights: Any, elsewhere: Floats) -> Floats:
    """Chances in proportion to `weights`, in the states that have any."""
    totals = weights.sum(axis=0)
    return np.asarray(np.divide(weights, totals, out=elsewhere.copy(), where=totals > 0))


def _overspends(dual: Lagrangian, shares: Floats) -> bool:
    return overspend(dual.system, summarise(dual.system, shares).rates, OVERSPEND) > 0
