"""Multichain policy iteration (Puterman, 1994, 9.2), for an optimal gain that differs by state.

It solves the two nested optimality equations

    g(s) = min Pg(s, a),        g(s) + h(s) = min c(s, a) + Ph(s, a),

where the second minimum is over the actions that attain the first. An action that does not, such as
one that risks a trap, may have a negative advantage. What it loses shows in g from then on.
"""

import numpy as np

from token_envs.arrays import Actions, Bools, Floats
from token_envs.model import Model

from ...support.threads import serial_blas
from ..chains.poisson import ClosedClasses, Poisson
from ..dispatcher import solvers
from ..errors import SolverError
from ..markov.bellman import improve, select
from ..markov.mdp import Mdp
from .values import OptimalValues, lagrangian_cost

MAX_ITERATIONS = 1000
ROUNDING = 1e-12  # of a sum, relative to the sizes of its terms


@serial_blas()
def multichain_values(model: Model, multipliers: Floats) -> OptimalValues:
    """The optimal gains, values and advantages, in the states that can be reached."""
    mdp = Mdp(model)
    cost = lagrangian_cost(model, multipliers)
    costs = np.broadcast_to(cost.T[..., None], mdp.choices.shape)
    is_reached = mdp.can_be_reached.reshape(mdp.shape)
    expected = mdp.explicit.expected

    policy = solvers.planner(mdp).plan(cost).policy
    for _ in range(MAX_ITERATIONS):
        gains, values = _evaluate(mdp, costs, policy)
        action_values = costs + expected(values)
        is_good = _nearly_least(expected(gains), expected(abs(gains)), mdp.choices)
        if select(is_good, policy)[is_reached].all():
            is_good = _nearly_least(action_values, abs(costs) + expected(abs(values)), is_good)
        improved = np.where(is_reached, improve(policy, is_good), policy)
        if np.array_equal(improved, policy):
            break
        policy = improved
    else:
        raise SolverError(f"multichain policy iteration did not end in {MAX_ITERATIONS} rounds")

    counts = mdp.choices & is_reached
    advantages = np.where(counts & ~is_good, action_values - select(action_values, policy), 0)
    gain = float(np.vdot(mdp.start, gains))
    gain_error = 1000 * ROUNDING * float(abs(gains[is_reached]).max())
    gains = np.where(is_reached, gains, gain)
    return OptimalValues(
        gain=gain,
        gain_error=gain_error,
        values=mdp.to_table(np.where(is_reached, values, np.nan)),
        advantages=mdp.to_table(advantages),
        actions=mdp.to_table(policy),
        multipliers=multipliers,
        gains=mdp.to_table(gains) if np.ptp(gains) > gain_error else None,
    )


def _evaluate(mdp: Mdp, costs: Floats, policy: Actions) -> tuple[Floats, Floats]:
    """A policy's g and h."""
    chain = mdp.explicit.chain(policy)
    own_costs = select(costs, policy).ravel()
    classes = ClosedClasses(chain, own_costs, among=mdp.can_be_reached)
    gains, values = Poisson(chain, classes, among=mdp.can_be_reached).solve(own_costs, 0.0)
    return gains.reshape(mdp.shape), values.reshape(mdp.shape)


def _nearly_least(scores: Floats, sizes: Floats, among: Bools) -> Bools:
    """By action and state, whether a score is the least but for rounding."""
    least = np.where(among, scores, np.inf).min(axis=0)
    return np.asarray(among & (scores <= least + ROUNDING * sizes.max(axis=0)))
