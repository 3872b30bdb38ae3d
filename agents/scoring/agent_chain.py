"""What is known of a scored agent beyond its averages. Each part is computed on first use."""

from functools import cached_property

import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.layout import observations_at
from token_envs.model import Model

from ..adapters import Table
from ..planning.distributions import Chain
from ..planning.finite_horizon import episode_shares
from ..planning.markov.mdp import Mdp
from ..planning.policy_values import Values, policy_values
from ..policies.baselines import greedy_actions
from ..policies.origin import origin_of
from ..policies.policy import Policy


class AgentChain(Chain):
    """The Markov chain of an agent's table, in the long run or over a `horizon`.

    The chain of `uniform` has its counters as further buckets, which are no part of an observation.

    Attributes:
        layout: That of the observations.
        counters: The counters' axes in the chain's own layout.
    """

    def __init__(self, model: Model, seen: Table, horizon: int | None = None) -> None:
        super().__init__(seen.model, seen.table)
        self.horizon = horizon
        self.layout = model.layout
        self.counters = tuple(range(len(model.buckets), len(seen.model.buckets)))
        self._origin = origin_of(model)

    @cached_property
    def occupancy(self) -> Floats:
        """μ(s, a), by observation and action."""
        occupancy = self.shares[..., None] * self.probabilities
        return np.asarray(occupancy.sum(axis=self.counters))

    @cached_property
    def system_occupancy(self) -> Floats:
        """The same by system state and action, summed over the buckets' levels."""
        by_level = self.occupancy.reshape(-1, *self.model.system.cost.shape)
        return np.asarray(by_level.sum(axis=0))

    @cached_property
    def policy(self) -> Policy:
        """The agent's table. With counters it is μ(s, a) / μ(s), and greedy where μ(s) is 0."""
        if not self.counters:
            return Policy(self.layout, self.table, self._origin)
        table = Policy(self.layout, greedy_actions(self.layout).astype(np.float64)).probabilities
        shares = self.occupancy.sum(axis=-1, keepdims=True)
        table = np.divide(self.occupancy, shares, out=table.copy(), where=shares > 0)
        return Policy(self.layout, table, self._origin)

    @cached_property
    def values(self) -> Values:
        """The agent's own."""
        if self.counters:
            raise ValueError(
                "the values of uniform depend on its counters, which are not in the observation"
            )
        return policy_values(self.model, self.probabilities, self.horizon)

    def observations_of(self, indices: Ints) -> Ints:
        """The distinct observations of some of the chain's states, in the order given."""
        observations = observations_at(self.model.layout, indices)
        if not self.counters:
            return observations
        observations = np.delete(observations, self.counters, axis=1)
        _, firsts = np.unique(observations, axis=0, return_index=True)
        return np.asarray(observations[np.sort(firsts)])

    def _shares_on(self, mdp: Mdp, probabilities: Floats) -> Floats:
        if self.horizon is None:
            return super()._shares_on(mdp, probabilities)
        return episode_shares(mdp, probabilities, self.horizon)
