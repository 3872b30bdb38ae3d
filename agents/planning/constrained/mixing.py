"""Mix policies so that every budget holds, and turn the mixture into one stationary policy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from token_envs.arrays import Floats

from ...support.limits import SolverError
from ..algebra.chains import classes
from ..linear_program import highs
from ..outcome import summarise
from .lagrangian import Candidate, Lagrangian

MAX_ROUNDS = 500
OVERSPEND = 1e-9


@dataclass(frozen=True, eq=False)
class Mixture:
    """The cheapest feasible mixture of some candidates, and the prices that prove it so."""

    candidates: tuple[Candidate, ...]
    weights: Floats
    multipliers: Floats

    @property
    def cost(self) -> float:
        return float(self.weights @ [candidate.cost for candidate in self.candidates])

    @property
    def shares(self) -> Floats:
        return np.tensordot(self.weights, [candidate.shares for candidate in self.candidates], 1)


def mix(
    dual: Lagrangian, candidates: Sequence[Candidate], rebates: Floats | None = None
) -> Mixture:
    """Solve the small linear program over the weights. `rebates` favour some candidates."""
    costs = np.array([candidate.cost for candidate in candidates])
    excess = np.array([candidate.excess for candidate in candidates]).T
    # HiGHS has absolute tolerances, which a budget that seldom applies would slip through.
    scales = 1e3 / np.abs(excess).max(axis=1, initial=1e-100)
    cost_scale = 1e3 / dual.scale
    result = highs(
        cost_scale * (costs - costs.min() - (0 if rebates is None else rebates)),
        A_ub=excess * scales[:, None],
        b_ub=np.zeros(len(excess)),
        A_eq=np.ones((1, costs.size)),
        b_eq=[1.0],
    )
    used = np.flatnonzero(result.x > 0).tolist()
    multipliers = (-result.ineqlin.marginals).clip(0) * scales / cost_scale
    weights = result.x[used] / result.x[used].sum()
    return Mixture(tuple(candidates[i] for i in used), weights, multipliers)


def closed(dual: Lagrangian, mixture: Mixture) -> bool:
    """Whether the mixture's cost has met the dual bound."""
    tolerance = 2e-8 * min(dual.scale, 1) + 1e-13 * dual.scale
    return mixture.cost - dual.plan.lower_bound <= max(tolerance, 8 * dual.plan.margin)


def settle(dual: Lagrangian) -> Mixture:
    """Add the best policy at the mixture's own prices until the bound is met."""
    for _ in range(MAX_ROUNDS):
        mixture, known = mix(dual, dual.candidates), len(dual.candidates)
        if not closed(dual, mixture):
            dual.best_at(mixture.multipliers)
        if closed(dual, mixture) or len(dual.candidates) == known:
            break
    return mixture


def stationary(dual: Lagrangian, mixture: Mixture) -> Candidate:
    """One randomised policy that spends its time as the mixture does, on every long run.

    Dividing the mixture's occupation measure by each state's total gives such a policy, unless
    the policies mixed live in separate states: "never" at the age cap, say, and a threshold
    that stays below it. A policy that tosses a coin on every tie is then mixed in to join them.
    """
    mdp, advantages = dual.mdp, dual.plan.advantages
    best = dual.plan.policy.astype(np.float64)
    if policy := _realise(dual, mixture, best):
        return policy

    unit = min(dual.scale, 1)
    for width in (1e-9, 1e-7, 1e-5, np.inf):
        ties = (np.abs(advantages) <= width * dual.scale) & mdp.allowed
        coins = np.random.default_rng(0).uniform(0.05, 0.95, (6, *mdp.shape))
        bridges = [dual.measure(np.where(ties, coin, best)) for coin in (0.5, *coins)]
        if width == np.inf:
            # Any weight on these costs something, so the weight is set and not optimised.
            blend = _dilute(dual, bridges[0], 1e-7 * unit)
            joined = mix(dual, blend)
        else:
            rebates = np.repeat([0, 2e-7 * unit], [len(dual.candidates), len(bridges)])
            joined = mix(dual, dual.candidates + bridges, rebates)
        if policy := _realise(dual, joined, bridges[0].chances):
            if width == np.inf:
                warnings.warn(
                    "no stationary policy is exactly optimal here; the one returned moves very "
                    "rarely between parts of the system, so only a vast run shows its averages",
                    RuntimeWarning,
                    stacklevel=4,
                )
            return policy
    raise SolverError(
        f"the constrained optimum is {mixture.cost:.9g}, but it mixes policies that live in "
        "separate parts of the system, and no stationary policy was found that reaches it"
    )


def _dilute(dual: Lagrangian, bridge: Candidate, price: float) -> list[Candidate]:
    """Each candidate with as much of `bridge` in it as costs `price`."""
    loss = bridge.priced(dual.multipliers) - dual.plan.lower_bound
    weight = price / max(loss, 2 * price)
    return [
        Candidate(
            old.chances,
            (1 - weight) * old.shares + weight * bridge.shares,
            (1 - weight) * old.cost + weight * bridge.cost,
            (1 - weight) * old.excess + weight * bridge.excess,
        )
        for old in dual.candidates
    ]


def _realise(dual: Lagrangian, mixture: Mixture, elsewhere: Floats) -> Candidate | None:
    """The mixture's stationary policy, if it truly has the mixture's cost and is feasible."""
    time = mixture.shares.sum(axis=1, keepdims=True)
    chances = np.divide(mixture.shares[:, 1:], time, out=elsewhere.copy(), where=time > 0)
    try:
        policy = dual.measure(chances)
    except SolverError:
        return None
    labels, recurrent, _ = classes(dual.mdp.chain(chances), dual.system.start > 0)
    for label in np.unique(labels[recurrent]):
        rates = summarise(dual.system, policy.shares * (labels == label)[:, None]).rates
        if any(rates > dual.system.rates + OVERSPEND):
            return None
    return policy if policy.cost <= mixture.cost + 1e-9 * dual.scale else None
