"""The Bellman backup for the average cost: its costs, its greedy policy, and its gain bounds.

The optimal gain g* and the relative values h* solve the optimality equation

    g* + h*(s) = min over a of Q(s, a),    Q(s, a) = c(s, a) + Σ P(s' | s, a) h*(s').

For any h, write Th for that right side. Then (Odoni, 1969)

    min (Th − h)  ≤  g*  ≤  max (Th − h),

and a policy that is greedy for h costs no more than the upper bound. The methods stop when the two
bounds meet. `certificate.py` then repeats the backup with allowance for rounding.

A table *by action* has the action as its first axis.
"""

from typing import NamedTuple

import numpy as np

from token_envs.arrays import Actions, Array, Bools, Floats

from .sparse_mdp import SparseMdp

# The gain bounds are to meet within this share of the gain's height above the least cost.
RTOL = 1e-9
# In a model of `MANY_STATES`, the last digits cost many steps in states that are hardly visited.
LOOSE_RTOL = 1e-7
MANY_STATES = 30_000


def promised(cost: float) -> float:
    """The widest gap that may lie between a cost and its lower bound."""
    return max(1e-6, 1e-9 * abs(cost))


def rtol_for(states: int) -> float:
    """The relative tolerance that suits so many states."""
    return RTOL if states < MANY_STATES else LOOSE_RTOL


def offset_of(costs: Floats) -> float:
    """The point of the costs' range that is nearest to 0."""
    return min(max(0.0, float(costs.min())), float(costs.max()))


class Costs:
    """Costs, less an offset that would only use up digits. Gains leave that offset out too.

    Args:
        by_state_and_action: The costs of the system's states. They are the same at all levels.

    Attributes:
        table: By action and system state, with an axis of length 1 for the levels.
        offset: See `offset_of`.
        least: The least entry of `table`.
        unit: The step from that to the next, which gives the costs a scale.
    """

    def __init__(self, by_state_and_action: Floats) -> None:
        self.offset = offset_of(by_state_and_action)
        self.table = np.subtract(by_state_and_action.T, self.offset, order="C")[..., None]
        self.least = float(self.table.min())

        is_above = self.table > self.least + 1e-12 * abs(self.least)
        if is_above.any():
            self.unit = float(self.table.min(where=is_above, initial=np.inf)) - self.least
        else:
            self.unit = abs(self.least) or 1.0

    def tolerance(self, gain: float, rtol: float = RTOL) -> float:
        """The span at which gain bounds have met, whatever the costs' unit and offset."""
        height = max(gain - self.least, 1e-3 * self.unit)
        return min(rtol * height, promised(gain + self.offset) / 4)


class Backup(NamedTuple):
    """One Bellman backup of the relative values h."""

    values: Floats  # h
    action_values: Floats  # Q, by action. It is infinite where an action is masked
    change: Floats  # Th − h
    lower: float
    upper: float

    @property
    def span(self) -> float:
        """The distance between the gain bounds."""
        return self.upper - self.lower

    def greedy_policy(self, margin: float) -> Actions:
        """The action of least Q in each state. Of those within `margin`, the first."""
        return greedy(self.action_values, margin)


class BellmanOperator:
    """The operator T of an MDP and its costs, with the `rtol` of `Costs.tolerance`."""

    def __init__(self, mdp: SparseMdp, costs: Costs, rtol: float = RTOL) -> None:
        self.rtol = rtol
        self.mdp = mdp
        self.costs = costs
        self._masked_costs = np.where(mdp.choices, costs.table, np.inf)

    def action_values(self, values: Floats) -> Floats:
        """Q = c + Ph, by action. It is infinite where an action is masked."""
        action_values = self.mdp.expected(values)
        action_values += self._masked_costs
        return action_values

    def backup(self, values: Floats) -> Backup:
        """Apply T to `values`."""
        action_values = self.action_values(values)
        change = action_values.min(axis=0) - values
        return Backup(values, action_values, change, float(change.min()), float(change.max()))

    def tolerance(self, backup: Backup) -> float:
        """The span at which the gain bounds have met."""
        return self.costs.tolerance(backup.lower, self.rtol)

    def rounding(self, backup: Backup) -> float:
        """How far rounding may have moved an entry of Th − h."""
        largest_term = float(abs(backup.values).max()) + max(abs(backup.lower), abs(backup.upper))
        return 2 * (self.mdp.longest_row + 2) * float(np.finfo(float).eps) * largest_term


def select(by_action: Array, policy: Actions) -> Array:
    """Each state's entry for the action that `policy` takes. The result is a new array."""
    if len(by_action) == 1:
        return np.array(by_action[0])
    entries: Array = by_action[0]
    for action in range(1, len(by_action)):
        entries = np.where(policy == action, by_action[action], entries)
    return entries


def first_true(fits: Bools) -> Actions:
    """In each state, the first action that fits; or else the last."""
    if len(fits) == 1:
        return np.zeros(fits.shape[1:], np.uint8)
    is_searching = ~fits[0]
    actions: Actions = is_searching.astype(np.uint8)
    for fit in fits[1:-1]:
        is_searching &= ~fit
        actions += is_searching.view(np.uint8)
    return actions


def last_true(fits: Bools) -> Actions:
    """In each state, the last action that fits. Of those allowed, it is the greedy baseline."""
    return np.uint8(len(fits) - 1) - first_true(fits[::-1])


def one_hot(policy: Actions, n_actions: int) -> Bools:
    """By action and state, whether `policy` takes it."""
    return np.asarray(policy == np.arange(n_actions, dtype=np.uint8)[:, None, None])


def greedy(action_values: Floats, margin: float | Floats) -> Actions:
    """The action of least value. Those within `margin` of it count as tied, and the first wins.

    The margin keeps rounding from making a threshold ragged.
    """
    return first_true(action_values <= action_values.min(axis=0) + margin)


def improve(policy: Actions, is_good: Bools) -> Actions:
    """Policy improvement. An action stays if it is among the good ones, which are nearly the best.

    Otherwise near ties would flip back and forth for ever.
    """
    stays = (one_hot(policy, len(is_good)) & is_good).any(axis=0)
    return np.where(stays, policy, first_true(is_good))
