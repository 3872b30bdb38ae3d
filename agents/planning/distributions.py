"""The long-run distribution of each field under a policy."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from token_envs import checks
from token_envs.arrays import Floats, Ints
from token_envs.model import Model

from ..policies.policy import Policy
from .fast.long_run import long_run
from .fast.need import PRECISE
from .markov.mdp import Mdp

ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Distribution:
    """The share of time that a field spends at each of its values.

    Attributes:
        values: The field's values, from the lowest.
        probabilities: The share at each.

    Examples:
        >>> import gymnasium as gym
        >>> from token_agents import solve
        >>> ages = solve(gym.make("token_envs:TokenAoII-v0")).distribution()
        >>> round(ages.mean, 3), round(ages.tail(20), 3), ages.quantile(0.5)
        (5.968, 0.037, 4)
    """

    values: Ints
    probabilities: Floats

    @property
    def mean(self) -> float:
        """The field's long-run average."""
        return float(self.values @ self.probabilities)

    def tail(self, value: float) -> float:
        """The share of time in which the field is strictly above `value`.

        Args:
            value: Any number.

        Returns:
            That probability.

        Raises:
            ValueError: If `value` is not a finite number.
        """
        return float(self.probabilities[self.values > checks.finite("value", value)].sum())

    def quantile(self, share: float) -> int:
        """The least value that the field stays at or below for at least this share of the time.

        Args:
            share: From 0 to 1.

        Returns:
            A value that the field really takes.

        Raises:
            ValueError: If `share` is out of range.
        """
        rest = 1 - checks.probability("share", share)
        # Summed from the top, so that a small tail keeps its digits.
        tails = np.append(self.probabilities[:0:-1].cumsum()[::-1], 0)
        is_enough = (self.probabilities > 0) & (tails <= rest * (1 + ROUNDING))
        return int(self.values[is_enough.argmax()])


class Chain:
    """A policy's table on a model. Its shares of time are found when they are first wanted."""

    def __init__(self, model: Model, table: Floats) -> None:
        self.model = replace(model, parameters={})  # those may not pickle
        self.table = table

    @property
    def probabilities(self) -> Floats:
        """The table, by observation and action."""
        return Policy(self.model.layout, self.table).probabilities

    @cached_property
    def shares(self) -> Floats:
        """A table of the layout's shape."""
        mdp = Mdp(self.model)
        return np.asarray(mdp.to_table(self._shares_on(mdp, mdp.from_table(self.probabilities))))

    def _shares_on(self, mdp: Mdp, probabilities: Floats) -> Floats:
        return long_run(mdp, probabilities, PRECISE)


class Exact:
    """A result that knows its policy's chain.

    That is kept in a slot, so that `vars` and `asdict` of a score still give plain numbers.
    """

    __slots__ = ("_chain",)
    _chain: Chain

    def distribution(self, field: str | None = None) -> Distribution:
        """The exact long-run distribution of a field of the observation, or of a bucket's level.

        Args:
            field: Its name. By default, the age.

        Returns:
            Its `values` and `probabilities`, with `mean`, `tail` and `quantile`.

        Raises:
            ValueError: If there is no such field.
        """
        layout = self._chain.model.layout
        name = checks.choice("field", field or layout.age, layout.fields)
        others = tuple(axis for axis, other in enumerate(layout.fields) if other != name)
        return Distribution(np.array(layout.fields[name]), self._chain.shares.sum(axis=others))

    def _on(self, model: Model, table: Floats) -> Self:
        return self._with_chain(Chain(model, table))

    def _with_chain(self, chain: Chain) -> Self:
        object.__setattr__(self, "_chain", chain)
        return self

    def __setstate__(self, state: Any) -> None:
        """For pickle and copy, since the results are frozen."""
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in part.items():
                object.__setattr__(self, name, value)
