"""A stack whose only memory is its last few observations, as of a frame stack or a delay.

Whatever acts behind such a stack is a controller that remembers that *window*. To learn what is
shown for a window, the real stack is reset and steered through it. Runs that come to the same
windows by other ways must then agree.
"""

from operator import attrgetter

import numpy as np

from token_envs.arrays import Floats
from token_envs.model import Model

from ...planning.markov.matrices import graph_of, origins_of
from ...planning.markov.mdp import Mdp
from ..environments.driver import Fault
from ..environments.probing import PROBE_STEPS, SUSPICION, NoTable, find_faults, nearly_equal
from ..environments.steering import StateDriver
from ..inspecting import layers, nests
from ..isolation.snapshots import Snapshot
from ..types import Inputs, Layer

MAX_STEPS = 800_000  # in all the windows that can be reached
JUMPS = 300
WINDOWS_CHECKED = 400
# The attribute of each wrapper that gives its length, and how much of that is the present.
LENGTHS = {
    "FrameStackObservation": ("stack_size", 1),
    "DelayObservation": ("delay", 0),
    "VecFrameStack": ("stacked_obs.n_stack", 1),
}

Window = tuple[int, ...]  # the indices of the base's observations, the newest last


class Windows:
    """What a stack shows after each window. An episode's first windows are shorter."""

    def __init__(self, driver: StateDriver, length: int) -> None:
        assert isinstance(driver.model, Model)
        self.driver = driver
        self.length = length
        self._observations = driver.model.view.indices.tolist()  # by state
        _, self._examples = np.unique(self._observations, return_index=True)
        self._any_actions = nests.row(driver.actions, np.zeros(driver.n_copies, np.int64))
        self._steps = 0

    @classmethod
    def of(cls, driver: StateDriver) -> "Windows | None":
        """None unless the stack's wrappers declare a window, and have no other memory or chance."""
        length = window_of(driver.env)
        model = driver.model
        # A termination would empty the window, and a controller is not told of those.
        if length == 1 or not isinstance(model, Model) or model.system._episodes is not None:
            return None
        windows = cls(driver, length)
        if _fewest_windows(model, length) * length > MAX_STEPS:
            raise windows._too_many()
        if find_faults(driver) - {Fault.OBSERVATIONS}:
            return None
        return windows if windows._is_all_there_is() else None

    def after(self, past: Window, state: int) -> Window:
        """The window on coming to a state."""
        return (*past, self._observations[state])[-self.length :]

    def inputs(self, window: Window, state: int | None = None) -> Inputs:
        """Steer the stack through a window, and return what its first copy then shows.

        It ends in `state`, if that is given. That shows up an agent that reads a hidden field.
        """
        self._steps += len(window)
        if self._steps > MAX_STEPS:
            raise self._too_many()
        driver = self.driver
        path = self._examples[list(window)]
        path[-1] = path[-1] if state is None else state
        first, *others = path[:, None].repeat(driver.n_copies, axis=1)
        driver.reset_into(first)
        for states in others:
            driver.step_into(self._any_actions, states)
        return driver.inputs([0])

    def _too_many(self) -> NoTable:
        names = [
            type(each).__name__
            for each in layers.first_copy(self.driver.env)
            if _past_slots_in(each)
        ]
        return NoTable(
            f"{' around '.join(names)} can hold over {MAX_STEPS // self.length:,} windows of "
            f"{self.length} observations, which is the limit"
        )

    def _is_all_there_is(self) -> bool:
        self.driver.faults.clear()
        self.driver.restart(0)
        shown: dict[Window, Floats] = {}
        is_alike = self._run(shown, PROBE_STEPS, jumps=False)
        before = Snapshot(self.driver.env)
        is_alike &= self._run(shown, JUMPS, jumps=True)
        if is_alike and before.has_drawn():
            is_alike &= self._run(shown, SUSPICION * PROBE_STEPS, jumps=False)

        windows = list(shown)
        for i in np.random.default_rng(0).permutation(len(windows))[:WINDOWS_CHECKED]:
            steered = nests.numbers(tuple(self.inputs(windows[i])))
            is_alike &= nearly_equal(steered, shown[windows[i]])
        return is_alike and not self.driver.faults

    def _run(self, shown: dict[Window, Floats], steps: int, *, jumps: bool) -> bool:
        """Take random actions. Note what is shown, and return whether the window decides it."""
        driver = self.driver
        rng = np.random.default_rng(steps)
        pool = rng.choice(driver.layout.size, 3)
        moves: dict[tuple[int, int], int] = {}
        window: Window = ()
        # With landings, the base draws nothing. So any draw is a wrapper's.
        driver.reset(landings=driver.positions() if jumps else None)
        for _ in range(steps):
            state = driver.states().item(0)
            window = self.after(() if driver.episode_starts[0] else window, state)
            numbers = nests.numbers(tuple(driver.inputs([0])))
            if not nearly_equal(shown.setdefault(window, numbers), numbers):
                return False
            action = int(rng.integers(driver.n_actions))
            actions = nests.row(driver.actions, np.full(driver.n_copies, action))
            driver.step_into(actions, rng.choice(pool, driver.n_copies) if jumps else None)
            move = driver.moves.item(0)
            if move >= 0 and moves.setdefault((state, action), move) != move:
                return False
        return True


def window_of(env: Layer) -> int:
    """How many of the base's observations the wrappers say that they hold, this slot's included."""
    return 1 + sum(map(_past_slots_in, layers.first_copy(env)))


def _fewest_windows(model: Model, length: int) -> float:
    """Those from every observation that can occur, if each action leaves the fewest open."""
    mdp = Mdp(model)
    size = model.layout.size
    observations = np.empty(mdp.size, np.int64)
    observations[mdp.numbers_of(np.arange(mdp.size))] = model.view.indices
    moves = mdp.explicit.matrix
    actions, states = np.divmod(origins_of(moves), mdp.size)
    can_occur = mdp.can_be_reached[states]
    rows = (actions * size + observations[states])[can_occur]
    follows = (
        graph_of(rows, observations[moves.indices][can_occur], mdp.n_actions * size)[:, :size] > 0
    )
    counts = np.ones(size)
    for _ in range(length - 1):
        by_action = (follows @ counts).reshape(-1, size)
        counts = np.where(by_action, by_action, np.inf).min(axis=0)
        counts = np.where(np.isinf(counts), 0, counts.clip(max=MAX_STEPS))
    return float(counts.sum())


def _past_slots_in(layer: object) -> int:
    for cls in type(layer).__mro__:
        if cls.__name__ in LENGTHS:
            name, present = LENGTHS[cls.__name__]
            return int(attrgetter(name)(layer)) - present
    return 0
