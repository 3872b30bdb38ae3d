"""The sending rules that a log is asked to choose between."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from token_envs import Budget, System
from token_envs.arrays import Floats, Ints
from token_envs.buckets import Bucket
from token_envs.model import Model, build
from token_envs.replay import Link, next_age
from token_envs.systems.aoii import aoii

from ...planning.fast.auto import Planner
from ...planning.fast.warm_start import rough_backup
from ...planning.markov.mdp import Mdp
from ...planning.markov.plan import Plan
from ...planning.solution import as_policy
from ...planning.solver import solve_model
from ...policies.policy import Policy
from ...scoring.evaluation import measure
from ...support.threads import serial_blas

MAX_MARKOV_STATES = 2_000_000
PLANNING_UNIT = 5
MAX_MARKOV_LEVELS = 12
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


def markov_fits(link: Link, count: int) -> bool:
    return count <= MAX_MARKOV_LEVELS and link.layout(count).size <= MAX_MARKOV_STATES


def stay_chance(levels: Ints, count: int) -> float:
    """p_r, kept above the 1 / count below which the AoII system is not defined."""
    stays = np.count_nonzero(np.diff(levels) == 0)
    return max((stays + 0.5) / levels.size, 1.01 / count)


def fit_rules(levels: Ints, count: int, link: Link, rough: bool = False) -> dict[str, Rule]:
    """Every candidate, simplest first. All but `markov` are predicted by the AoII system.

    A `rough` Markov plan stops once its policy has nearly settled, which will do for validation.
    """
    source: dict[str, Any] = {"p_r": stay_chance(levels, count), "n_states": count}

    def simple(link: Link) -> Model:
        return build(aoii, **source, **vars(link))

    def fixed(link: Link, least_age: int) -> Rule:
        layout = link.layout()
        policy = Policy(
            layout, np.broadcast_to(np.arange(layout.shape[1]) >= least_age, layout.shape)
        )
        return Rule(policy, link, measure(simple(link), policy).cost)

    best = solve_model(simple(link))
    rules = {
        # Spending each token as it comes from a steady bucket is periodic sending.
        "periodic": fixed(replace(link, refill="steady", b_max=2), least_age=0),
        "on_change": fixed(link, least_age=1),
        "aoii": Rule(best.policy, link, best.cost),
    }
    if markov_fits(link, count):
        rules["markov"] = _markov(
            _smoothed_chain(levels, count, source["p_r"]), int(levels[0]), link, rough
        )
    return rules


def _smoothed_chain(levels: Ints, count: int, p_r: float) -> Floats:
    seen = np.bincount(levels[:-1] * count + levels[1:], minlength=count**2).reshape(count, count)
    prior = np.where(np.eye(count), p_r, (1 - p_r) / (count - 1))
    return np.asarray((seen + SMOOTHING * prior) / (seen.sum(axis=1, keepdims=True) + SMOOTHING))


def _planning_bucket(bucket: Bucket) -> Bucket:
    """A bucket with the same rate that counts in fifths of a token at the finest.

    Planning for every credit of a steady bucket would take ten times as long at a rate of 0.02.
    """
    if bucket.unit <= PLANNING_UNIT:
        return bucket
    unit = min(PLANNING_UNIT, bucket.unit // bucket.gain)
    return replace(bucket, unit=unit, gain=1, chance=bucket.rate * unit)


def _markov(chain: Floats, first: int, link: Link, rough: bool) -> Rule:
    rows = chain.tolist()

    def transition(state: Any, update: int) -> Any:
        for held, chance in ((state.level, update * link.p_s), (state.held, 1 - update * link.p_s)):
            for level, move in enumerate(rows[state.level] if chance else ()):
                yield (level, held, next_age(state.age, level, held, link.delta_max)), chance * move

    layout = link.layout(len(chain))
    system = System(
        fields=layout.system_fields,
        transition=transition,
        cost=lambda state, update: state.age,
        start=(first, first, 0),
        budgets=[Budget(link.alpha)],
    )
    real, planned = link.bucket, _planning_bucket(link.bucket)
    mdp = Mdp(Model(system, (planned,)))
    with serial_blas():
        backup = rough_backup(mdp) if rough else None
        plan = Plan.of(backup.policy, backup) if backup else Planner.of(mdp).plan(mdp.cost)
    table = as_policy(mdp, plan.policy).table
    table = table[np.arange(real.capacity + 1) * planned.unit // real.unit]
    # A wrong level at age 0 cannot happen. Copying age 1 there keeps the table a threshold.
    wrong = ~np.eye(len(chain), dtype=np.bool_)
    table[:, wrong, 0] = table[:, wrong, 1]
    return Rule(Policy(layout, table), link, plan.lower_bound)
