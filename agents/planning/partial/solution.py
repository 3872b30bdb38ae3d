"""What `solve` returns where a field is hidden."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from token_envs.arrays import Floats, Ints
from token_envs.model import Model, in_full_view

from ...support.caveats import FIGURE, Caveat, Caveats
from ..chains.averages import relative_gap
from ..constrained.solver import constrained_bracket
from ..markov.bellman import promised
from ..optimum.solution import Solution, token_solution

METHOD = "belief_mixtures"
TOLERANCE = 1e-3


class Limits(NamedTuple):
    """The arguments of `solve` that say when to stop. None is the default of each."""

    tolerance: float | None = None
    time_limit: float | None = None
    max_beliefs: int | None = None
    max_nodes: int | None = None


class Round(NamedTuple):
    """The bounds on the optimum after so many `seconds`, with a set of so many `beliefs`."""

    seconds: float
    beliefs: int
    lower_bound: float
    upper_bound: float


class Relaxation(NamedTuple):
    """The MDP that proves a lower bound, with what an account of a gap needs of its optimum."""

    model: Model
    shows: Ints  # by member, the index of its visible fields
    advantages: Floats | None  # in the planners' form. None if the gain differs between members
    multipliers: Floats
    lower_bound: float


@dataclass(frozen=True, eq=False, repr=False)
class PartialSolution(Solution):
    """`lower_bound` ≤ the least cost of any agent ≤ `cost`, which is exact for `policy`.

    `policy` is a `Controller`. Printing it gives a table.

    Attributes:
        multipliers: Without buckets, each budget's price in the lower bound.
        history: The bounds after each round: `seconds`, `beliefs`, `lower_bound`, `upper_bound`.
    """

    multipliers: tuple[float, ...] = field(repr=False)
    history: tuple[Round, ...] = field(repr=False)
    _upper_bound: float = field(repr=False)  # below `cost` if a limit on nodes has raised that
    _relaxation: Relaxation | None = field(repr=False)

    @cached_property
    def full_view(self) -> float:
        """The optimum if nothing were hidden. `cost` less this is what feedback would be worth."""
        return full_view_of(self._chain.model)

    @property
    def _width(self) -> float:
        return self._upper_bound - self.lower_bound

    @property
    def _caveats_of_a_gap(self) -> Caveats:
        """For any number that is measured against `lower_bound`."""
        if self._width <= promised(self.cost):
            return ()
        share = relative_gap(self._upper_bound, self.lower_bound)
        text = (
            f"a field is hidden, and the optimum lies between {self.lower_bound:.7g} and "
            f"{self._upper_bound:.7g}. The gap is to the lower end, and gap_bounds holds the "
            "true one. To narrow them, first call solve on the same environment with a lower "
            "tolerance"
        )
        footnote = f"The gap is to a lower bound, which is at most {FIGURE} below the optimum."
        return (Caveat("bounds", text, footnote, share),)

    @property
    def action_values(self) -> Floats:
        """Refused."""
        raise ValueError(
            "with a hidden field, values depend on all that the agent remembers, so they have no "
            "table by observation; print the policy to see what it does"
        )


def full_view_of(model: Model) -> float:
    """The optimal cost of a model if nothing were hidden."""
    seen = in_full_view(model)
    return constrained_bracket(seen)[1] if model.constrained else token_solution(seen).cost
