"""The rules that `fit` chooses between."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from token_envs import Budget, System
from token_envs.arrays import Floats, Ints
from token_envs.buckets import Bucket
from token_envs.model import Model, build
from token_envs.replay import Link, next_age
from token_envs.systems.aoii import aoii

from ....planning.dispatcher import solvers
from ....planning.markov.certificate import Plan
from ....planning.markov.mdp import Mdp
from ....planning.optimum.solution import as_policy
from ....planning.solver import solve_model
from ....policies.policy import Policy
from ....scoring.evaluation import measure
from ....support.threads import serial_blas

AS_GOOD = 0.03  # a smaller gain is not worth giving up the simplicity of periodic sending
MAX_MARKOV_STATES = 2_000_000
MAX_MARKOV_LEVELS = 12
PLANNING_UNIT = 5
SMOOTHING = 20.0  # each level's row starts with this many transitions of the simple fit


@dataclass(frozen=True, eq=False)
class Rule:
    """A candidate.

    Attributes:
        policy: When it sends.
        link: The budget, the bucket and the channel that it runs on.
        predicted: The cost that its fitted model expects.
    """

    policy: Policy
    link: Link
    predicted: float
    _has_phase: bool = field(default=False, repr=False)  # over which a replay must average


def fit_rules(levels: Ints, n_levels: int, link: Link, rough: bool = False) -> dict[str, Rule]:
    """Every candidate, simplest first. All but `markov` are predicted by the AoII system.

    A `rough` Markov plan stops once its policy has nearly settled, which will do for validation.
    """
    p_r = _stay_probability(levels, n_levels)

    def aoii_model(link: Link) -> Model:
        return build(aoii, p_r=p_r, n_states=n_levels, **vars(link))

    def threshold_rule(link: Link, least_age: int) -> Rule:
        layout = link.layout()
        sends = np.arange(link.delta_max + 1) >= least_age
        policy = Policy(layout, np.broadcast_to(sends, layout.shape))
        return Rule(policy, link, measure(aoii_model(link), policy).cost)

    # Spending each token as it comes from a steady bucket is periodic sending.
    periodic = threshold_rule(replace(link, refill="steady", b_max=2), least_age=0)
    optimum = solve_model(aoii_model(link))
    rules = {
        "periodic": replace(periodic, _has_phase=True),
        "on_change": threshold_rule(link, least_age=1),
        "aoii": Rule(_silent_when_right(optimum.policy), link, optimum.cost),
    }
    if _markov_fits(link, n_levels):
        chain = _smoothed_chain(levels, n_levels, p_r)
        rules["markov"] = _markov_rule(chain, int(levels[0]), link, rough)
    return rules


def remarks(levels: Ints, n_levels: int, link: Link) -> tuple[str, ...]:
    """What the report should say about these candidates."""
    found = []
    if _stay_probability(levels, n_levels) <= _least_stay_probability(n_levels):
        found.append(
            "The level is no likelier to stay than to change, so an update is soon out of date."
        )
    if not _markov_fits(link, n_levels):
        found.append(
            "The Markov fit would be too large, and was left out; fewer levels, or a lower b_max "
            "or delta_max, bring it back."
        )
    return tuple(found)


def _silent_when_right(policy: Policy) -> Policy:
    """An update at age 0 changes nothing, but an optimum with tokens to spare may send it."""
    table = policy.table.copy()
    table[..., 0] = 0
    return replace(policy, table=table)


def _markov_fits(link: Link, n_levels: int) -> bool:
    return n_levels <= MAX_MARKOV_LEVELS and link.layout(n_levels).size <= MAX_MARKOV_STATES


def _least_stay_probability(n_levels: int) -> float:
    """The AoII system is defined only for p_r > 1 / n."""
    return 1.01 / n_levels


def _stay_probability(levels: Ints, n_levels: int) -> float:
    """An estimate of p_r that is never 1."""
    stays = np.count_nonzero(np.diff(levels) == 0)
    return max((stays + 0.5) / levels.size, _least_stay_probability(n_levels))


def _smoothed_chain(levels: Ints, n_levels: int, p_r: float) -> Floats:
    """The transition counts, with the AoII system's chain as a Dirichlet prior."""
    pairs = levels[:-1] * n_levels + levels[1:]
    counts = np.bincount(pairs, minlength=n_levels**2).reshape(n_levels, n_levels)
    prior = np.where(np.eye(n_levels), p_r, (1 - p_r) / (n_levels - 1))
    totals = counts.sum(axis=1, keepdims=True) + SMOOTHING
    return np.asarray((counts + SMOOTHING * prior) / totals)


def _planning_bucket(bucket: Bucket) -> Bucket:
    """A bucket with the same rate that counts in fifths of a token at the finest.

    Planning for every credit of a steady bucket would take ten times as long at a rate of 0.02.
    """
    if bucket.unit <= PLANNING_UNIT:
        return bucket
    unit = min(PLANNING_UNIT, bucket.unit // bucket.increment)
    return replace(bucket, unit=unit, increment=1, chance=bucket.rate * unit)


def _markov_system(chain: Floats, first_level: int, link: Link) -> System:
    """The state is the source's level, the level that the receiver holds, and the AoII."""
    rows = chain.tolist()

    def transition(state: Any, update: int) -> Iterator[tuple[tuple[int, int, int], float]]:
        delivery = update * link.p_s
        for held, probability in ((state.level, delivery), (state.held, 1 - delivery)):
            if not probability:
                continue
            for level, move in enumerate(rows[state.level]):
                age = next_age(state.age, level, held, link.delta_max)
                yield (level, held, age), probability * move

    return System(
        fields=link.layout(len(chain)).system_fields,
        transition=transition,
        cost=lambda state, update: state.age,
        start=(first_level, first_level, 0),
        budgets=[Budget(link.alpha)],
    )


def _markov_rule(chain: Floats, first_level: int, link: Link, rough: bool) -> Rule:
    planned = _planning_bucket(link.bucket)
    mdp = Mdp(Model(_markov_system(chain, first_level, link), (planned,)))
    with serial_blas():
        backup = solvers.rough_backup(mdp) if rough else None
        plan = Plan.of(backup.policy, backup) if backup else solvers.planner(mdp).plan(mdp.cost)

    credits = np.arange(link.bucket.capacity + 1)
    planned_credits = credits * planned.unit // link.bucket.unit
    table = _silent_when_right(as_policy(mdp, plan.policy)).table[planned_credits]
    # A wrong level at age 0 cannot happen. Copying age 1 there keeps the table a threshold.
    is_wrong = ~np.eye(len(chain), dtype=np.bool_)
    table[:, is_wrong, 0] = table[:, is_wrong, 1]
    return Rule(Policy(link.layout(len(chain)), table), link, plan.lower_bound)
