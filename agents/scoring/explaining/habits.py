"""An agent's habits: the baseline that it acts as, and the tokens that it loses."""

import numpy as np

from token_envs.model import Model

from ...planning.markov.graphs import reachable
from ...planning.markov.mdp import Mdp
from ...policies.baselines import Uniform, simple_policy
from ..agent_chain import AgentChain

SAME_PROBABILITY = 1e-6


def baseline_like(model: Model, chain: AgentChain) -> str | None:
    """The baseline that acts as the agent does, in every state that the agent can reach."""
    if chain.counters:
        return "uniform"
    for name in ("never", "greedy", "random"):
        baseline = simple_policy(name, model)
        assert not isinstance(baseline, Uniform)
        difference = abs(baseline.probabilities - chain.probabilities).max(axis=-1)
        differs = difference > SAME_PROBABILITY
        if chain.shares[differs].any():
            continue
        mdp = Mdp(model)
        graph = mdp.chain(mdp.from_table(chain.probabilities))
        is_reached = reachable(graph, mdp.start.ravel() > 0).reshape(mdp.shape)
        if not differs[mdp.to_table(is_reached)].any():
            return name
    return None


def tokens_lost(model: Model, chain: AgentChain) -> tuple[float, ...]:
    """For each bucket, the share of its arriving tokens that find it full.

    In the long run, whatever arrives and is not spent has been lost.
    """
    system = model.system
    by_system_state = chain.system_occupancy
    shares = []
    for bucket in model.buckets:
        arriving = bucket.rate * (system.applies[bucket.budget] @ by_system_state.sum(axis=1))
        spent = np.vdot(system.spends[bucket.budget], by_system_state)
        shares.append(float(max(1 - spent / arriving, 0)) if arriving else 0.0)
    return tuple(shares)
