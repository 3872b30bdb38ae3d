"""A finite-state controller: a policy with memory (Hansen, 1998).

(answer, next memory) = step(memory, observation)
"""

import reprlib
from collections.abc import Callable, Hashable
from functools import cache, cached_property, partial
from typing import Any, NoReturn

import numpy as np
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from token_envs.arrays import Bools, Env, Envs, Floats, Ints
from token_envs.layout import Layout, Ranges, observations_at
from token_envs.model import NUMBER, Model, starts_of, successors_of
from token_envs.tabular.models import path_of, problem_under
from token_envs.wrappers import TokenBucket

from ..support.errors import one_line
from ..support.files import Document, PathLike
from . import rules, stored
from .answers import describe_answers, discrete_answers, draw_actions, likeliest
from .base import BasePolicy, check_same_layout, check_size, origin_of
from .exploring import Explorer
from .stored import NO_NODE

Step = Callable[[Any, Any], tuple[Any, Hashable]]

MAX_SAVED_PAIRS = 2_000_000


class NoThresholds(ValueError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr` still tells a table from a controller."""


class Controller:
    """An agent with memory, which `evaluate` scores exactly.

    Call it once in each slot, and it keeps its `memory` itself. Scoring never reads or changes
    that: each scored run begins from `start`.

    Args:
        step: A function of the memory and the observation alone. It returns an answer and the next
            memory. An answer is an action; or of two actions the probability of updating, and of
            more the probability of each. A masked action counts as idling.
        start: The first memory. A memory is anything hashable, such as a number or a tuple.

    Attributes:
        step: As given.
        start: As given.
        memory: What the calls so far have left.

    Raises:
        ValueError: If `step` is no function, or `start` is not hashable.

    Examples:
        Send in every tenth slot:

        >>> import gymnasium as gym
        >>> from token_agents import Controller, evaluate
        >>> periodic = Controller(lambda slot, observation: (slot == 9, (slot + 1) % 10))
        >>> env = gym.make("token_envs:TokenAoI-v0", p_s=0.8, b_max=None, delta_max=200)
        >>> round(evaluate(env, periodic).cost, 6)
        8.0
        >>> [periodic([age]) for age in range(1, 11)]
        [0, 0, 0, 0, 0, 0, 0, 0, 0, 1]
        >>> periodic.save("periodic.json", env)
        >>> round(evaluate(env, Controller.load("periodic.json")).cost, 6)
        8.0
    """

    _spare_draws = 0  # random numbers that `simulate` passes over in each slot

    def __init__(self, step: Step, start: Hashable = 0) -> None:
        if not callable(step):
            raise ValueError(f"step must be a function (memory, observation), got {step!r}")
        self.step = step
        self.start = _checked_memory("start", start)
        self.memory = start

    def __call__(self, observation: ArrayLike) -> Any:
        """The action for this slot. An answer that holds probabilities is drawn from."""
        answer, self.memory = take_step(self.step, self.memory, observation)
        given = np.asarray(answer)
        if given.size == 1 and given.item() % 1 == 0:
            return int(given.item())
        probabilities = discrete_answers(Discrete(max(given.size, 2)), given, 1, vectors=True)
        if probabilities is None:  # an action of some other space
            return answer
        return int(draw_actions(probabilities, self._generator).item())

    @property
    def thresholds(self) -> NoReturn:
        """Refused, as they would have no meaning."""
        raise NoThresholds(
            "a controller acts on its memory, so it has no table of thresholds on the age; print "
            "one that solve returned, or one that was loaded, to see its rules"
        )

    def reset(self) -> None:
        """Set the memory back to `start`."""
        self.memory = self.start

    def seed(self, seed: int) -> None:
        """Restart the draws that calling it makes. They start from seed 0."""
        self._generator.bit_generator.state = np.random.PCG64(seed).state

    def save(self, path: PathLike, env: Env | Envs | None = None) -> None:
        """Write versioned JSON: a table over the observations, for each memory that can be reached.

        The file holds no code, and its memories are numbered from 0.

        Args:
            path: The file to write.
            env: One sensor's environment, with its own observations and actions. A baseline, or a
                controller that was loaded, needs none.

        Raises:
            ValueError: If `env` does not suit, `step` is not a function of its arguments, or the
                memories times the observations are over 2,000,000.
            OSError: If it cannot be written. A file already there is then left as it was.
        """
        _tabulated(self, _model_behind(env)).save(path)

    @classmethod
    def load(cls, path: PathLike, env: Env | Envs | None = None) -> "Controller":
        """Read a saved controller.

        Args:
            path: A file that `save` wrote.
            env: If given, its state space must be the controller's.

        Returns:
            The controller, with its `origin`.

        Raises:
            ValueError: If the file is damaged, from a later release, or for another state space.
            OSError: If it cannot be read.
        """
        controller = TabulatedController(*stored.read_controller(path))
        if env is not None:
            controller._expect_observations_of(env)
        return controller

    def __repr__(self) -> str:
        name = getattr(self.step, "__name__", type(self.step).__name__)
        return f"Controller({name}, start={reprlib.repr(self.start)})"

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(0)


class NumberedController(Controller, BasePolicy):
    """One of this package's own, for one sensor. Its memory is the number of a node."""

    layout: Layout
    _is_lazy = False  # whether it has far more nodes than it can reach
    _can_occur: Bools | None = None  # by node and observation, if that is known
    _is_complete = True  # whether it has an answer for every node and observation

    def __init__(self, layout: Layout, origin: Document, n_nodes: int) -> None:
        super().__init__(self._step)
        self.layout = layout
        self.origin = origin
        self._n_nodes = n_nodes

    @property
    def n_nodes(self) -> int:
        """The number of values that its memory takes."""
        return self._n_nodes

    def check_fits(self, layout: Ranges) -> None:
        """Refuse a state space other than this controller's own."""
        check_same_layout(self.layout, layout)

    def save(self, path: PathLike, env: Env | Envs | None = None) -> None:
        """As for any `Controller`."""
        if env is not None:
            self.for_env(env)
        stored.write_controller(path, self.layout, *self._arrays(), self.origin, self._can_occur)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Ints] | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Ints, tuple[Ints]]:
        """As from a recurrent Stable-Baselines3 model: pass the returned state back in."""
        indices = self._index(observation)
        (nodes,) = (np.zeros_like(indices),) if state is None else state
        if episode_start is not None:
            nodes = np.where(np.reshape(episode_start, indices.shape), 0, nodes)
        probabilities, nodes = self._move(nodes.ravel(), indices.ravel())
        actions = draw_actions(probabilities, self._generator)
        return actions.reshape(indices.shape), (nodes.reshape(indices.shape),)

    def __repr__(self) -> str:
        return f"Controller({self._n_nodes:,} node{'s' * (self._n_nodes > 1)}: {self.layout})"

    def __str__(self) -> str:
        """A table of its rules. It starts in node 0."""
        probabilities, next_nodes = self._arrays()
        can_occur = next_nodes != NO_NODE if self._can_occur is None else self._can_occur
        return rules.as_table(self.layout, probabilities, next_nodes, can_occur)

    def _move(self, nodes: Ints, observations: Ints) -> tuple[Floats, Ints]:
        """The probabilities and the next node, for each node and index of an observation."""
        raise NotImplementedError

    def _arrays(self) -> tuple[Floats, Ints]:
        """`_move` for all nodes and then all observations, one pair to a row."""
        n_pairs = self._n_nodes * self.layout.size
        check_size(n_pairs)
        return self._move(*np.divmod(np.arange(n_pairs), self.layout.size))

    def _index(self, observation: ArrayLike) -> Ints:
        return self.layout.index(self._observer.true_values(observation))

    def _step(self, node: int, observation: ArrayLike) -> tuple[Any, int]:
        (probabilities,), (next_node,) = self._move(
            np.array([node]), self._index(observation).ravel()
        )
        if probabilities.max() == 1:
            return int(probabilities.argmax()), int(next_node)
        return (probabilities if probabilities.size > 2 else probabilities[1]), int(next_node)


class TabulatedController(NumberedController):
    """A controller that is held as two arrays, by node and then observation."""

    def __init__(
        self,
        layout: Layout,
        probabilities: Floats,
        next_nodes: Ints,
        origin: Document,
        can_occur: Bools | None = None,
    ) -> None:
        super().__init__(layout, origin, next_nodes.size // layout.size)
        self._probabilities = probabilities
        self._next_nodes = next_nodes
        self._can_occur = can_occur
        self._is_complete = NO_NODE not in next_nodes

    def _move(self, nodes: Ints, observations: Ints) -> tuple[Floats, Ints]:
        rows = nodes * self.layout.size + observations
        is_unknown = self._next_nodes[rows] == NO_NODE
        if is_unknown.any():
            (observation, *_) = observations_at(self.layout, observations[is_unknown]).tolist()
            raise ValueError(
                f"node {nodes[is_unknown][0]} has no answer at {observation}, which could not be "
                "reached in the environment that it was saved for; save it again for this one"
            )
        return self._probabilities[rows], self._next_nodes[rows]

    def _arrays(self) -> tuple[Floats, Ints]:
        return self._probabilities, self._next_nodes


def take_step(step: Step, memory: Hashable, observation: object) -> tuple[Any, Hashable]:
    """Call a step, and check that it gives an answer and a memory."""
    try:
        result = step(memory, observation)
    except Exception as error:
        raise ValueError(
            f"given the memory {reprlib.repr(memory)} and the observation {observation}, the "
            f"controller's step raised {one_line(error)}"
        ) from error
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise ValueError(
            f"a controller's step must return (answer, memory), got {reprlib.repr(result)}"
        )
    return result[0], _checked_memory("a controller's memory", result[1])


def answer_reader(
    space: Discrete, takes_likeliest: bool = False
) -> Callable[[Any], tuple[float, ...]]:
    """A function from a step's answer to the probability of each action."""

    def read(answer: Any) -> tuple[float, ...]:
        try:
            given = np.asarray(answer.detach().cpu() if hasattr(answer, "detach") else answer)
        except ValueError:  # it is ragged
            given = np.asarray(None)
        probabilities = discrete_answers(space, given, 1, vectors=True)
        if probabilities is None:
            raise ValueError(
                f"a controller's answer must be {describe_answers(space)}, got "
                f"{reprlib.repr(answer)}"
            )
        if takes_likeliest:
            probabilities = likeliest(probabilities)
        return tuple(probabilities[0].tolist())

    read_number = cache(read)
    return lambda answer: (read_number if isinstance(answer, int | float | np.generic) else read)(
        answer
    )


def _checked_memory(name: str, memory: Hashable) -> Hashable:
    try:
        hash(memory)
    except TypeError:
        raise ValueError(
            f"{name} must be hashable, such as a number or a tuple, got {reprlib.repr(memory)}"
        ) from None
    return memory


def _model_behind(env: Env | Envs | None) -> Model:
    """The model of an environment whose observations and actions are its own."""
    path = path_of(env)
    model = problem_under(path) if hasattr(env, "unwrapped") else None
    if not isinstance(model, Model):
        raise ValueError(
            "a controller is saved as a table over one sensor's observations, so save needs that "
            f"environment, as in save(path, env); got {env!r}"
        )
    base = next((layer for layer in path if isinstance(layer, TokenBucket)), path[-1])
    for name in ("observation_space", "action_space"):
        if getattr(env, name) != getattr(base, name):
            raise ValueError(
                f"a saved controller has the environment's own {name}, {getattr(base, name)}, but "
                f"the wrappers make that {getattr(env, name)}; do their work inside step"
            )
    return model


def _tabulated(controller: Controller, model: Model) -> TabulatedController:
    """The memories that can be reached, with each one's answers at all the observations."""
    layout = model.layout
    check_size(layout.size, MAX_SAVED_PAIRS, "a saved controller")
    observations: Any = layout.observations()
    if model.observation == "scaled":
        observations = layout.scale(observations)
    elif model.observation == NUMBER:
        observations = observations.ravel()
    read = answer_reader(Discrete(len(layout.actions)))

    def ask(memory: Hashable, index: int) -> tuple[tuple[float, ...], Hashable]:
        answer, memory = take_step(controller.step, memory, observations[index].copy())
        return read(answer), memory

    shown = model.view.indices.tolist()
    ask_once = cache(ask)
    by_state = Explorer(lambda memory, s: ask_once(memory, shown[s]), controller.start, len(shown))
    by_state.search(starts_of(model).tolist(), partial(successors_of, model), horizon=None)
    explorer = by_state.renumbered(shown, ask, layout.size)
    n_pairs = len(explorer.memories) * layout.size
    if n_pairs > MAX_SAVED_PAIRS:
        raise ValueError(
            f"the controller has {len(explorer.memories):,} memories for each of {layout.size:,} "
            f"observations; the limit for a file is {MAX_SAVED_PAIRS:,} pairs"
        )
    explorer.fill_in()
    explorer.confirm(ask)
    probabilities, next_nodes = explorer.table().written_out()
    return TabulatedController(layout, probabilities, next_nodes, origin_of(model))
