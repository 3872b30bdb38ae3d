"""The lower bound: a finite MDP on a set of beliefs (Lovejoy, 1991; Yu and Bertsekas, 2004).

Let the rows of M be the members of the set. Write each posterior as a mixture of them, so that

    T(a) M = M P(a)        for each action a,

where T(a) holds the mixtures' weights. Think of a friend who draws one member from the mixture and
tells the agent that this is the right belief. That is true on average, and the agent is free to
ignore it. So no agent costs less than the optimum of the MDP with transitions T and costs Mc.

That MDP is a `System` like any other, with the same buckets or budgets. Its own certificate is the
proof, once the identity above has been checked.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from token_envs.arrays import Floats
from token_envs.model import Model
from token_envs.system import Budget, System

from ..constrained.solver import optimal_mixture
from ..constrained.stationary import in_proportion
from ..dispatcher import solvers
from ..errors import SolverError
from ..markov.certificate import Guess, rounded_down
from ..markov.long_run import StoppingCriterion
from ..markov.matrices import Matrix, csr
from ..markov.mdp import Mdp
from .beliefs import BeliefSet
from .interpolating import interpolated
from .revealing import revealed

FEW_STATES = 6  # up to so many that look alike, posteriors are interpolated
MOST_ROUNDING = 1e-10  # relative, in the identity
UNDERFLOW = 1e-200
FORGETTING = 0.999  # a discount under which the first slots count too
ROUGHLY = StoppingCriterion(accuracy=1e-4, weights=np.zeros(1))


@dataclass(frozen=True, eq=False)
class BeliefMdp:
    """The MDP on the members of a set, and its optimum. Tables are in the planners' form.

    Attributes:
        mixtures: By branch and member: the branch's probability, times the member's weight in it.
        mdp: Its system's states are the members.
        lower_bound: No agent that sees only the observations costs less.
        probabilities: The optimal policy, by action, member and level.
        advantages: Likewise. They are infinite where an action is masked.
        values: The relative values by member and level; zeros unless it `has_one_gain` for all.
        multipliers: The budgets' prices, which are in those two. They are 0 with buckets.
        long_run: Without buckets, the optimal occupancy by member and action.
    """

    beliefs: BeliefSet
    mixtures: Matrix
    mdp: Mdp
    lower_bound: float
    probabilities: Floats
    advantages: Floats
    values: Floats
    multipliers: Floats
    long_run: Floats | None
    has_one_gain: bool

    @cached_property
    def visits(self) -> Floats:
        """By action, member and level: roughly how much the optimal policy is there."""
        model = self.mdp.model
        restarting = Mdp(replace(model, discount=min(model.discount, FORGETTING)))
        visits = solvers.long_run(restarting, self.probabilities, ROUGHLY) * self.probabilities
        return visits if self.long_run is None else visits + self.long_run.T[..., None]


def mixtures_of(beliefs: BeliefSet) -> Matrix:
    """By branch and member: the probability of the branch, times the member's weight in it."""
    is_few = np.bincount(beliefs.pomdp.shows).max() <= FEW_STATES
    return interpolated(beliefs) if is_few else revealed(beliefs)


def solve_on(model: Model, beliefs: BeliefSet, mixtures: Matrix, guess: Guess | None) -> BeliefMdp:
    """The bound that a set of beliefs and its mixtures give."""
    by_row = mixtures.indptr[beliefs.branches.bounds]
    transitions = csr(mixtures.data, mixtures.indices, by_row, beliefs.size)
    rounding = _rounding_in(transitions, beliefs)
    mdp = Mdp(Model(_system_on(beliefs, transitions), model.buckets, discount=model.discount))

    if model.constrained:
        dual, mixture = optimal_mixture(mdp)
        assert dual.best_plan is not None
        plan, bound, multipliers = dual.best_plan, dual.lower_bound, dual.best_multipliers
        long_run = mixture.occupancy
        probabilities = in_proportion(long_run.T[..., None], mdp.probabilities(plan.policy))
    else:
        plan = solvers.planner(mdp).plan(mdp.cost, guess)
        bound, multipliers, long_run = plan.lower_bound, np.zeros(len(model.system.budgets)), None
        probabilities = mdp.probabilities(plan.policy)

    values = np.zeros(mdp.shape) if plan.values is None else plan.values
    # So much probability may have gone to the wrong member, and at worst to the best.
    bound = rounded_down(bound - 2 * rounding * float(np.ptp(values)))
    advantages = plan.shaped_costs - plan.shaped_costs.min(axis=0)
    optimum = bound, probabilities, advantages, values, multipliers, long_run
    return BeliefMdp(beliefs, mixtures, mdp, *optimum, has_one_gain=plan.values is not None)


def _rounding_in(transitions: Matrix, beliefs: BeliefSet) -> float:
    """The largest relative error in T M = M P, on which the bound rests."""
    mixed = transitions @ beliefs.members
    errors = abs(mixed - beliefs.predictions)
    sizes = mixed + beliefs.predictions
    sizes.data = 2 / (sizes.data + UNDERFLOW)
    rounding = float(errors.multiply(sizes).max())
    if not rounding <= MOST_ROUNDING:
        raise SolverError(f"a mixture of beliefs is off by {rounding:.3g}, so it proves no bound")
    return rounding


def _system_on(beliefs: BeliefSet, transitions: Matrix) -> System:
    """Masks and budgets do not depend on hidden fields, so any state of a member gives them."""
    pomdp = beliefs.pomdp
    system = pomdp.system
    examples = pomdp.states[beliefs.examples]
    budgets = zip(system.rates, system.applies, system.budgets, system.spends, strict=True)
    starts = np.flatnonzero(beliefs.start)
    return System(
        fields={"belief": range(beliefs.size)},
        transition=[transitions[action :: pomdp.n_actions] for action in range(pomdp.n_actions)],
        cost=beliefs.members @ system.cost[pomdp.states],
        start=dict(zip(starts.tolist(), beliefs.start[starts].tolist(), strict=True)),
        budgets=[
            Budget(rate, applies[examples], name, spends[examples])
            for rate, applies, name, spends in budgets
        ],
        actions=system.actions,
        allowed=system.allowed[examples],
        capped=(),
        idle=system.fallbacks[examples] if system.idle is None else system.idle,
    )
