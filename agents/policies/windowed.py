"""A controller whose memory is its last few observations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from token_envs.arrays import Env, Envs, Floats, Ints
from token_envs.layout import Layout, observations_at

from ..support.files import PathLike
from .controller import NumberedController, TabulatedController

# From *windows*, one to a row: each action's probability. A window holds the true values of its
# observations side by side, the newest first. At the start, the first observation fills it.
Answers = Callable[[Ints], Floats]


class WindowController(NumberedController):
    """It has too many windows for a table, so its nodes are numbered as they are met.

    Attributes:
        window: The number of observations that it acts on.
    """

    _is_lazy = True
    # Gives its table on the windows that can occur. Only somebody who knows the model can.
    _tabulate: Callable[["WindowController"], TabulatedController] | None = None

    def __init__(self, layout: Layout, window: int, answers: Answers) -> None:
        super().__init__(layout, {}, n_nodes=1)
        self.window = window
        self._answers = answers
        self._pasts: list[tuple[int, ...]] = [()]  # by node, the indices of those before this slot
        self._nodes = {self._pasts[0]: 0}

    @property
    def n_nodes(self) -> int:
        """The number of nodes in its table, in which those that act alike are merged."""
        return self._table.n_nodes

    def save(self, path: PathLike, env: Env | Envs | None = None) -> None:
        """As for any `Controller`."""
        self._table.save(path, env)

    def __repr__(self) -> str:
        return f"Controller(the last {self.window} observations: {self.layout})"

    def __str__(self) -> str:
        return repr(self)

    def _move(self, nodes: Ints, observations: Ints) -> tuple[Floats, Ints]:
        pairs, inverse = np.unique(nodes * self.layout.size + observations, return_inverse=True)
        windows = []
        for node, newest in zip(*np.divmod(pairs, self.layout.size), strict=True):
            past = self._pasts[node] or (int(newest),) * (self.window - 1)
            windows.append((int(newest), *past))
        next_nodes = np.array([self._node_of(window[:-1]) for window in windows])
        values = observations_at(self.layout, np.ravel(windows)).reshape(pairs.size, -1)
        return self._answers(values)[inverse], next_nodes[inverse]

    def _arrays(self) -> tuple[Floats, Ints]:
        return self._table._arrays()

    def _node_of(self, past: tuple[int, ...]) -> int:
        if past not in self._nodes:
            self._nodes[past] = len(self._pasts)
            self._pasts.append(past)
        return self._nodes[past]

    @cached_property
    def _table(self) -> TabulatedController:
        if self._tabulate is None:
            raise ValueError(
                "this controller was trained where there is no model, so it has no table"
            )
        return self._tabulate(self)
