"""What every model has in common, whether it describes one sensor or a fleet."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from .arrays import Parameters
from .layout import Ranges


class Problem:
    """The model behind an environment.

    Attributes:
        env_id: The id that it was made from, if any.
        parameters: The arguments that it was made from.
        observation: How environments show a state: "discrete" or "scaled".
        layout: What an observation means.
    """

    env_id: str | None
    parameters: Parameters
    observation: str

    if TYPE_CHECKING:  # a subclass may have it as a field or as a property

        @property
        def layout(self) -> Ranges: ...

    @property
    def _digest(self) -> str:
        raise NotImplementedError

    @property
    def _identity(self) -> Hashable:
        return self._digest


def digest_of(problem: Problem) -> str:
    """A short hash of a problem's tables. One sensor's leaves its buckets out."""
    return problem._digest


def behave_alike(first: Problem, second: Problem) -> bool:
    """Whether two problems have the same dynamics, costs and buckets."""
    return first._identity == second._identity
