"""Turn a mixture of policies into one randomised policy that spends its time in the same way.

If x is the mixture's occupancy measure, π(a | s) ∝ x(s, a) is such a policy, unless those that
were mixed live in separate states: "never" at the age cap, say, and a threshold that stays below
it. A *bridge*, which tosses coins, is then mixed in to join them.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from token_envs.arrays import Array, Floats

from ...support.caveats import Caveat, Caveats
from ..chains.averages import overspend, summarise
from ..dispatcher import solvers
from ..errors import CannotFinish
from ..markov.certificate import Plan
from ..markov.end_components import EndComponents
from ..markov.long_run import classes_of
from .lagrangian import Candidate, Lagrangian
from .mixing import Mixture, mix

OVERSPEND = 1e-9
NEARNESS = 1e-7  # relative, between the policy's cost and the mixture's
TIE_WIDTHS = (0.01, 1, 100)  # in tolerances
N_COINS = 6
RARELY = Caveat(
    "trap",
    "no stationary policy is exactly optimal here; the one returned moves very rarely between "
    "parts of the system, so only a vast run shows its averages",
    "The optimal policy moves very rarely between parts of the system.",
    is_grave=True,
)
ON_AVERAGE = Caveat(
    "overspent",
    "a run ends up in one of several separate parts of the system, and the budgets hold on average "
    "over those, not in each",
    "The budgets hold on average over runs, and not in each.",
    is_grave=True,
)


class StationaryPolicy(NamedTuple):
    """The policy, and what its user should be warned of."""

    policy: Candidate
    warnings: Caveats


class _Attempt(NamedTuple):
    mixture: Mixture
    elsewhere: Floats  # what to do where it spends no time
    tolerance: float  # how far above the optimum it may be
    warnings: Caveats = ()


def stationary_policy(dual: Lagrangian, mixture: Mixture) -> StationaryPolicy:
    """One policy that costs what the mixture does, and keeps the budgets on every long run."""
    attempts = _Attempts(dual, mixture)
    for attempt in attempts:
        if not attempt.mixture.candidates:
            continue
        occupancy = attempt.mixture.occupancy.T[..., None]
        policy = dual.measure(in_proportion(occupancy, attempt.elsewhere))
        if policy.cost > mixture.cost + 1.5 * attempt.tolerance:
            continue
        if overspends(dual, policy.occupancy):
            continue
        if dual.mdp.restart:  # a restart joins all the states
            return StationaryPolicy(policy, attempt.warnings)

        labels, is_recurrent = classes_of(dual.mdp.chain(policy.probabilities), attempts.is_start)
        classes, examples = np.unique(labels[is_recurrent], return_index=True)
        is_over = [overspends(dual, policy.occupancy * (labels == k)[:, None]) for k in classes]
        if not any(is_over):
            return StationaryPolicy(policy, attempt.warnings)
        # Classes within one end component could be joined, so none of those may overspend.
        homes = attempts.components.nodes[is_recurrent][examples]
        if (np.bincount(homes)[homes[is_over]] == 1).all():
            return StationaryPolicy(policy, (*attempt.warnings, ON_AVERAGE))
    raise CannotFinish(
        f"the constrained optimum is {mixture.cost + dual.costs.offset:.9g}, but no stationary "
        "policy was found that reaches it: it takes a choice, made once, between separate parts of "
        "the system"
    )


def in_proportion(weights: Array, elsewhere: Floats) -> Floats:
    """Probabilities in proportion to `weights` by action, in the states that have any."""
    totals = weights.sum(axis=0)
    return np.asarray(np.divide(weights, totals, out=elsewhere.copy(), where=totals > 0))


def overspends(dual: Lagrangian, occupancy: Floats) -> bool:
    """Whether an occupancy measure passes a budget by more than rounding."""
    return overspend(dual.system, summarise(dual.system, occupancy).rates, OVERSPEND) > 0


class _Attempts:
    """Mixtures to try, from the plainest."""

    def __init__(self, dual: Lagrangian, mixture: Mixture) -> None:
        assert dual.best_plan is not None
        self.dual = dual
        self.mixture = mixture
        self.plan: Plan = dual.best_plan
        self.tolerance = dual.costs.tolerance(mixture.cost, NEARNESS)
        self.is_start = dual.system.start > 0

    @cached_property
    def components(self) -> EndComponents:
        return EndComponents(self.dual.mdp.explicit)

    def __iter__(self) -> Iterator[_Attempt]:
        elsewhere = self.dual.mdp.probabilities(self.plan.policy)
        yield _Attempt(self.mixture, elsewhere, self.tolerance)
        if self.dual.mdp.restart:
            return
        elsewhere = self._with_routes(elsewhere)
        yield _Attempt(self.mixture, elsewhere, self.tolerance)

        # Within the end components that are used, a bridge takes only actions that stay.
        nodes = self.components.nodes
        is_used = np.isin(nodes, nodes[self.mixture.occupancy.any(axis=1)])[:, None]
        is_staying = is_used & self.components.is_staying.reshape(elsewhere.shape)
        elsewhere = in_proportion(elsewhere * is_staying, in_proportion(is_staying, elsewhere))
        yield from self._bridges_among_ties(is_staying, elsewhere)
        yield from self._rare_bridge(self.dual.measure(in_proportion(is_staying, elsewhere)))

    def _with_routes(self, elsewhere: Floats) -> Floats:
        """On the way to its recurrent states, each policy counts by its visits to a state."""
        visits = np.zeros(elsewhere.shape)
        for weight, candidate in zip(self.mixture.weights, self.mixture.candidates, strict=True):
            chain = self.dual.mdp.chain(candidate.probabilities)
            _, is_recurrent = classes_of(chain, self.is_start)
            own = solvers.chain_solver().transient_visits(
                chain, self.dual.system.start, is_recurrent
            )
            visits += weight * own[:, None] * candidate.probabilities
        return in_proportion(visits, elsewhere)

    def _bridges_among_ties(self, is_staying: Array, elsewhere: Floats) -> Iterator[_Attempt]:
        """Bridges that toss coins only between tied actions, and so cost nothing."""
        dual = self.dual
        shaped_costs = np.where(is_staying, self.plan.shaped_costs, np.inf)
        coins = np.random.default_rng(0).uniform(0.05, 0.95, (N_COINS, *elsewhere.shape))
        for width in TIE_WIDTHS:
            is_tied = is_staying & (
                shaped_costs <= shaped_costs.min(axis=0) + width * self.tolerance
            )
            is_tied &= is_tied.sum(axis=0) > 1
            bridges = [dual.measure(in_proportion(is_tied * c, elsewhere)) for c in (1, *coins)]
            rebates = np.repeat([0, self.tolerance], [len(dual.candidates), len(bridges)])
            mixture = mix(dual.candidates + bridges, rebates)
            yield _Attempt(mixture, bridges[0].probabilities, self.tolerance)

    def _rare_bridge(self, bridge: Candidate) -> Iterator[_Attempt]:
        """Any weight on a bridge over all states costs something, so it is fixed in advance."""
        dual = self.dual
        loss = bridge.lagrangian(dual.best_multipliers) - dual.best_bound
        spare = -np.min([candidate.excess for candidate in dual.candidates], axis=0)
        is_limiting = (bridge.excess > 0) & (spare > 0)
        affordable = 0.5 * np.min(spare[is_limiting] / bridge.excess[is_limiting], initial=1)

        # The least weights may be too small for a probability near 1 to hold them.
        height = self.mixture.cost - dual.costs.least
        for tolerance in (self.tolerance, *(NEARNESS * height * np.array([1, 3, 10]))):
            weight = min(tolerance / max(loss, 1e-300), affordable)
            diluted = [_blend(candidate, bridge, weight) for candidate in dual.candidates]
            yield _Attempt(mix(diluted), bridge.probabilities, tolerance, (RARELY,))


def _blend(candidate: Candidate, bridge: Candidate, weight: float) -> Candidate:
    """Its excess is overstated, to leave room for the rounding of the policy's probabilities."""
    excess = (1 - weight) * candidate.excess + weight * bridge.excess
    return Candidate(
        probabilities=candidate.probabilities,
        occupancy=(1 - weight) * candidate.occupancy + weight * bridge.occupancy,
        cost=(1 - weight) * candidate.cost + weight * bridge.cost,
        excess=excess + 4e-9 * abs(excess),
    )
