"""Which posteriors to add to a set of beliefs.

A mixture lowers the bound only as far as its members differ. They are compared by their *features*:
their values and advantages at the likeliest bucket levels, and the beliefs themselves. A posterior
is worth adding if the optimal policy comes by often, and its members' features vary much.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from token_envs.arrays import Floats, Ints

from ...support.deadlines import check_deadline
from ..markov.bellman import Costs, greedy, one_hot
from ..markov.certificate import Guess
from ..markov.matrices import Matrix, origins_of, scaled_rows
from .beliefs import OUTSIDE, BeliefSet
from .lower_bound import BeliefMdp, mixtures_of

LEVELS = 4
PROJECTIONS = 4  # of the beliefs, in random directions
WEIGHT_OF_BELIEFS = 0.05  # they tell members apart that differ only in what comes much later
LEAST_VARIANCE = 1e-14  # of a feature's mean square, so that rounding is not scaled up
NEGLIGIBLE = 1e-3  # of the greatest worth
MOST_SLOTS_AHEAD = 12
SLIP = 0.1  # the weight of an action that ties with the policy's
NEAR = 0.1  # an advantage that is small, beside the bound's height above the least cost


@dataclass(frozen=True, eq=False)
class Outlook:
    """What the last optimum says of a set of beliefs, which may have grown since.

    Attributes:
        mixtures, advantages, visits: As in `BeliefMdp`. The first are those of this set.
        near: An advantage that the next optimum may well overturn.
        features: By member and feature.
    """

    beliefs: BeliefSet
    mixtures: Matrix
    advantages: Floats
    visits: Floats
    near: float
    features: Floats

    @classmethod
    def of(cls, bound: BeliefMdp) -> "Outlook":
        """Each kind of feature is scaled by how much it varies within the mixtures."""
        levels = np.argsort(-bound.visits.sum(axis=(0, 1)), kind="stable")[:LEVELS]
        members = bound.beliefs.members
        directions = np.random.default_rng(0).normal(size=(members.shape[1], PROJECTIONS))
        advantages = np.nan_to_num(bound.advantages[..., levels], posinf=0.0)
        kinds = [
            (bound.values[:, levels], 1.0),
            (np.hstack(list(advantages)), 1.0),
            (members @ directions, WEIGHT_OF_BELIEFS),
        ]
        costs = Costs(bound.mdp.cost)
        near = NEAR * max(bound.lower_bound - costs.offset - costs.least, costs.unit)
        parts = bound.beliefs, bound.mixtures, bound.advantages, bound.visits, near
        scaled = []
        for features, weight in kinds:
            variance = cls(*parts, features)._worth.sum() + LEAST_VARIANCE * (features**2).mean()
            scaled.append(features * np.sqrt(weight / (variance or 1)))
        return cls(*parts, np.hstack(scaled))

    @property
    def guess(self) -> Guess:
        """At the optimal policy."""
        return Guess(greedy(self.advantages, margin=0.0))

    @cached_property
    def means(self) -> Floats:
        """By branch, the mean features of its mixture."""
        chances = self.beliefs.branches.probabilities
        return np.asarray(self.mixtures @ self.features / chances[:, None])

    def refined(self, most: int) -> "Outlook":
        """That of a set with up to so many more members.

        If few are worth adding, their own posteriors are looked at too, and so on.
        """
        outlook = self
        least_worth = NEGLIGIBLE * self._worth.max()
        for _ in range(MOST_SLOTS_AHEAD):
            room = self.beliefs.size + most - outlook.beliefs.size
            best = np.argsort(-outlook._worth, kind="stable")[:room]
            best = best[outlook._worth[best] > least_worth]
            if not best.size:
                break
            outlook = outlook._grown(best)
            if best.size == room:
                break
        return outlook

    def _grown(self, branches: Ints) -> "Outlook":
        """A new member has the mean features and advantages of the mixture that stood for it."""
        check_deadline()
        beliefs = self.beliefs.grown(branches)
        keys = self.beliefs.branches.keys[branches]
        order = np.argsort(keys)
        new_keys = beliefs.keys[self.beliefs.size :]
        branches = branches[order[keys.searchsorted(new_keys, sorter=order)]]
        chances = self.beliefs.branches.probabilities[branches]
        stand_ins = scaled_rows(self.mixtures[branches], 1 / chances)

        advantages = np.array([stand_ins @ each for each in self.advantages])
        members, actions = np.divmod(self.beliefs.origins[branches], len(advantages))
        arrivals = self._with_slips[actions, members] * chances[:, None]
        visits = arrivals * one_hot(greedy(advantages, margin=0.0), len(advantages))
        return Outlook(
            beliefs,
            mixtures_of(beliefs),
            np.hstack([self.advantages, advantages]),
            np.hstack([self.visits, visits]),
            self.near,
            np.vstack([self.features, stand_ins @ self.features]),
        )

    @cached_property
    def _with_slips(self) -> Floats:
        """The next policy may take an action that this one nearly does."""
        slips = SLIP * np.exp(-self.advantages / self.near)
        return np.asarray(self.visits + slips * self.visits.sum(axis=0))

    @cached_property
    def _worth(self) -> Floats:
        """By branch: how often it is taken, times the variance within its mixture."""
        owners = origins_of(self.mixtures)
        variances = np.bincount(owners, self.mixtures.data * self._distances)
        visits = self._with_slips.sum(axis=-1).T.ravel()[self.beliefs.origins]
        return np.asarray(visits * variances * (self.beliefs.targets == OUTSIDE))

    @cached_property
    def _distances(self) -> Floats:
        """By entry of the mixtures, the squared distance from that member to their mean."""
        mixtures = self.mixtures
        owners = origins_of(mixtures)
        means = self.means
        distances = np.zeros(mixtures.nnz)
        for feature, mean in zip(self.features.T, means.T, strict=True):
            distances += (feature[mixtures.indices] - mean[owners]) ** 2
        return distances
