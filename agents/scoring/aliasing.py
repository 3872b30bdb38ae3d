"""Perceptual aliasing: states that look alike to an agent, and in which the optimum differs.

An agent that cannot tell them apart takes one action in all. With μ* the optimum's occupancy, the
best such choice is wrong for this share of the optimum's time:

    Σ min over a of Σ μ*(s) [a is not optimal in s], over the observations and their states s
"""

import numpy as np

from token_envs.arrays import Bools, Floats, Ints
from token_envs.layout import fallbacks_at
from token_envs.model import Model
from token_envs.tables import effective_actions

from ..planning.chains.caveats import NO_TIME
from ..planning.errors import SolverError
from ..planning.markov.mdp import Mdp
from ..planning.solver import optimal_values, solve_model
from ..support.caveats import Caveat, Caveats, as_percent

TIE = 1e-7  # an advantage below this share of the optimal cost is none
FOOTNOTE = "The gap is to an optimum that sees more than the agent does."


def aliasing_in(model: Model, aliases: Ints) -> Caveats:
    """The caveat for one sensor whose states look alike where their `aliases` are equal."""
    if model.system.hidden:
        return _beyond_the_view(model, aliases)
    best = solve_model(model)
    shape = (model.state_layout.size, -1)
    occupancy = best._chain.occupancy.reshape(shape)
    is_optimal = occupancy > 0
    try:
        optimal = optimal_values(model)
    except SolverError:  # without advantages, no ties are known
        pass
    else:
        is_optimal |= optimal.advantages.reshape(shape) <= TIE * abs(optimal.gain)
    masks = model.state_layout.masks.reshape(shape)
    effective = effective_actions(masks, fallbacks_at(model.state_layout))
    return aliasing(aliases, occupancy.sum(axis=1), is_optimal, effective)


def aliasing(aliases: Ints, occupancy: Floats, is_optimal: Bools, effective: Ints) -> Caveats:
    """From the optimum's state occupancy, its actions, and what each action comes to, by state."""
    is_wrong = ~np.take_along_axis(is_optimal, effective, axis=1)
    by_action = [np.bincount(aliases, occupancy * each) for each in is_wrong.T]
    share = float(np.min(by_action, axis=0).sum())
    if share <= NO_TIME:
        return ()
    text = (
        "states are aliased: the agent is shown the same observation where the optimum acts "
        f"differently, which decides {as_percent(share)} of the optimum's slots. So the gap is to "
        "an optimum that sees more, and no agent may be able to close it; compare it only with "
        "agents that see the same. If a wrapper hides a field, pass hidden=[...] to gym.make "
        "instead, which gives bounds on the best that such an agent can do"
    )
    return (Caveat("aliased", text, FOOTNOTE, is_grave=True),)


def _beyond_the_view(model: Model, aliases: Ints) -> Caveats:
    """With hidden fields, states may look alike. Only observations that do are worth a caveat."""
    can_occur = np.resize(Mdp(model).reachable, aliases.size)
    observations = np.unique(model.view.indices[can_occur])
    if np.unique(aliases[can_occur]).size >= observations.size:
        return ()
    text = (
        "a wrapper shows the agent the same for different observations, so the gap is to an "
        "optimum that sees more; if it hides a field, add that one to hidden=[...] instead"
    )
    return (Caveat("aliased", text, FOOTNOTE),)
