"""What a learner needs to act on its last few observations, which are its *window*."""

import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Env, Floats, Ints
from token_envs.layout import Layout

from ..policies.baselines import greedy_actions
from ..policies.policy import Policy
from ..policies.windowed import WindowController
from .tabular import StateIndexer

MAX_WINDOW = 64
MAX_ROWS = 4_000_000

Learned = Policy | WindowController


def check_window(window: int) -> None:
    """Refuse a setting that is no length of a window."""
    checks.integer("window", window, 1, MAX_WINDOW)


def hides_a_field(env: Env) -> bool:
    """Whether the observations are known to leave something out."""
    model = getattr(env.unwrapped, "model", None)
    return model is not None and bool(model.system.hidden)


def filled(observations: Ints, window: int) -> Ints:
    """The windows at the start of an episode, one to a row."""
    return np.tile(observations, window)


def shifted(windows: Ints, observations: Ints, starts: Bools | None = None) -> Ints:
    """The windows after one more observation each. Those that `starts` marks begin an episode."""
    n_fields = observations.shape[1]
    if windows.shape[1] == n_fields:
        return observations
    windows = np.hstack([observations, windows[:, :-n_fields]])
    if starts is not None:
        windows[starts] = filled(observations[starts], windows.shape[1] // n_fields)
    return windows


class Rows:
    """Gives each window a row of a table. With a window of 1, that is the observation's index.

    Longer ones are too many to list, so they are numbered as they are met.

    Attributes:
        most: The rows that a table needs.
    """

    def __init__(self, layout: Layout, window: int, steps: int) -> None:
        self.layout = layout
        self.window = window
        self.most = (
            layout.size if window == 1 else min(layout.size**window, 2 * steps + 2, MAX_ROWS)
        )
        self._index = StateIndexer(layout)
        self._rows: dict[bytes, int] = {}
        self._newest: list[int] = []  # by row, the index of its newest observation

    def __call__(self, windows: Ints) -> Ints:
        if self.window == 1:
            return self._index(windows)
        rows = []
        for key, newest in zip(_keys_of(windows), self.newest_in(windows).tolist(), strict=True):
            rows.append(self._rows.setdefault(key, len(self._rows)))
            if len(self._rows) > len(self._newest):
                self._newest.append(newest)
        if len(self._rows) > self.most:
            raise ValueError(
                f"the learner has met over {self.most:,} windows of {self.window} observations, "
                "which is the limit for a table; lower window"
            )
        return np.array(rows)

    def newest_in(self, windows: Ints) -> Ints:
        """The index of each one's newest observation."""
        return self._index(np.ascontiguousarray(windows[:, : len(self.layout.shape)]))

    @property
    def observations(self) -> Ints:
        """By row so far, the index of its newest observation."""
        return np.arange(self.most) if self.window == 1 else np.array(self._newest, np.int64)

    @property
    def windows(self) -> Ints:
        """By row so far."""
        if self.window == 1:
            return self.layout.observations()
        width = self.window * len(self.layout.shape)
        return np.frombuffer(b"".join(self._rows), np.int64).reshape(-1, width)

    @property
    def masks(self) -> Bools:
        """By row so far, and action."""
        return self.layout.masks.reshape(self.layout.size, -1)[self.observations]

    def policy(self, probabilities: Floats) -> Learned:
        """From a table by row so far. In a window that has no row, it is the greedy baseline."""
        if self.window == 1:
            return Policy(self.layout, probabilities)
        return WindowController(self.layout, self.window, _Table(self, probabilities))


class _Table:
    """The `Answers` of a table whose rows are those met so far."""

    def __init__(self, rows: Rows, probabilities: Floats) -> None:
        self._layout = rows.layout
        self._rows = rows._rows  # which may gain rows that this table has not
        self._probabilities = probabilities

    def __call__(self, windows: Ints) -> Floats:
        layout = self._layout
        newest = layout.index(windows[:, : len(layout.shape)])
        answers = np.eye(len(layout.actions))[greedy_actions(layout).ravel()[newest]]
        rows = np.array([self._rows.get(key, len(self._rows)) for key in _keys_of(windows)])
        is_known = rows < len(self._probabilities)
        answers[is_known] = self._probabilities[rows[is_known]]
        return np.asarray(answers)


def _keys_of(windows: Ints) -> list[bytes]:
    return [window.tobytes() for window in windows.astype(np.int64, copy=False)]
