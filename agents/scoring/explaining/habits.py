"""An agent's habits: the baseline that it acts as, and the tokens that it loses."""

import numpy as np

from token_envs.model import Model

from ...adapters.tabulating.tabulation import tabulate
from ...planning.chains.chain import Chain
from ...policies.baselines import baselines_for, simple_policy

SAME_PROBABILITY = 1e-6


def baseline_like(model: Model, chain: Chain, horizon: int | None = None) -> str | None:
    """The baseline that acts as the agent does, in every state that the agent can reach."""
    if chain.table.has_memory and horizon is None and _acts_as_uniform(model, chain):
        return "uniform"
    own = chain.table.probabilities[chain.rows]
    states = chain.states
    for name in ("never", "greedy", "random"):
        if name not in baselines_for(model):
            continue
        theirs = tabulate(model, simple_policy(name, model)).controller.probabilities[states]
        differs = abs(theirs - own).max(axis=-1) > SAME_PROBABILITY
        if not differs[chain.is_reached].any():
            return name
    return None


def _acts_as_uniform(model: Model, chain: Chain) -> bool:
    """Two memories cannot be compared, so their occupancy measures are."""
    try:
        uniform = tabulate(model, simple_policy("uniform", model)).controller
    except ValueError:  # this system has no such baseline
        return False
    if uniform.is_close_to(chain.table, 0):
        return True
    return bool(abs(Chain(model, uniform).occupancy - chain.occupancy).sum() < SAME_PROBABILITY)


def tokens_lost(chain: Chain) -> tuple[float, ...]:
    """For each bucket, the share of its arriving tokens that find it full.

    In the long run, whatever arrives and is not spent has been lost. Over a horizon it may be left,
    so nothing is said.
    """
    model = chain.model
    if not model.buckets or chain.horizon is not None:
        return ()
    system = model.system
    by_system_state = chain.system_occupancy
    shares = []
    for bucket in model.buckets:
        arriving = bucket.rate * (system.applies[bucket.budget] @ by_system_state.sum(axis=1))
        spent = np.vdot(system.spends[bucket.budget], by_system_state)
        shares.append(float(max(1 - spent / arriving, 0)) if arriving else 0.0)
    return tuple(shares)
