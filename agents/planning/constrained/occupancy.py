"""The constrained problem as one linear program, whose occupancy measure gives the policy."""

import numpy as np

from token_envs.arrays import Floats

from ..markov.bellman import Costs
from ..markov.certificate import Plan
from ..methods.linear_program import linear_program
from ..methods.textbook import certified_backup
from .feasibility import find_feasible_policies
from .lagrangian import Lagrangian
from .mixing import Mixture, mix
from .stationary import in_proportion, overspends

# A state with a smaller share of time than this says nothing reliable about its action.
NOISE = 1e-9


def mixture_by_linear_program(dual: Lagrangian) -> Mixture:
    """The policy π(a | s) ∝ x(s, a), with the bound that the program's dual values prove."""
    mdp = dual.mdp
    occupancy, multipliers, guess = linear_program(mdp.explicit, dual.cost_table, dual.excess)
    backup = certified_backup(mdp.explicit, Costs(dual.cost_at(multipliers)), guess)
    dual.offer_bound(multipliers, Plan.of(guess.policy, backup))

    reliable: Floats = occupancy * (occupancy.sum(axis=0) > NOISE)
    policy = dual.measure(in_proportion(reliable, mdp.probabilities(guess.policy)))
    if not overspends(dual, policy.occupancy):
        dual.candidates.append(policy)
        return Mixture((policy,), np.ones(1), multipliers)

    # HiGHS keeps a budget only to its own tolerance. And where x rests for a while at the age cap,
    # its policy never gets there. Some weight on a policy that keeps the budgets mends both.
    find_feasible_policies(dual)
    dual.candidates.append(policy)
    return mix(dual.candidates)
