"""The table of a user's `Controller`, behind any wrappers."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats, Ints

from ...planning.markov.matrices import is_large
from ...policies.controller import Controller, take_step
from ...policies.controller_table import ControllerTable
from ...policies.exploring import REPEATS, Explorer, NotFinite
from ...support.progress import working
from ..agents.actors import CallingConvention, actions_of
from ..agents.controllers import reader_for
from ..environments.probing import SUSPICION, NoTable, check_late_faults, check_stack
from ..environments.steering import StateDriver
from ..inspecting import layers, nests
from ..isolation.snapshots import Snapshot
from ..types import Nest
from .asking import sum_by_effect

BLOCK = 256  # states for which the stack is steered at once
DENSE = 4  # a large table that holds one pair in so many is filled up


def explored_table(
    driver: StateDriver, controller: Controller, convention: CallingConvention, horizon: int | None
) -> tuple[ControllerTable, Floats | None]:
    """The table on the pairs that can be reached; and if they are known, its masked attempts."""
    driver.restart(0)
    check_stack(driver)
    stack = _Stack(driver, controller, convention)
    explorer = Explorer(stack.ask, controller.start, driver.layout.size)
    before = Snapshot(controller)
    try:
        with working(lambda: f"following {len(explorer.memories):,} memories", show=None):
            explorer.search(driver.numbering.starts().tolist(), stack.successors, horizon)
            if len(explorer.memories) == 1:  # then it has values in every state, as a function has
                explorer.fill_in()
            explorer.confirm(stack.ask_in_place)
            if before.has_drawn():
                explorer.confirm(stack.ask, SUSPICION * REPEATS)
    except NotFinite as error:
        reason, _, remedy = str(error).partition(". ")
        raise NoTable(reason, f"{remedy}. ") from None

    chosen = explorer.table()
    states = chosen.states
    rows, choices = np.nonzero(chosen.probabilities)
    effects = np.array(list(map(stack.effect, states[rows].tolist(), choices.tolist())))
    check_late_faults(driver)
    weights = chosen.probabilities[rows, choices]
    attempts = None
    if stack.is_discrete and layers.is_transparent(driver.env):
        attempts = np.asarray(np.bincount(rows, weights * (effects != choices)), np.float64)
    table = replace(chosen, probabilities=sum_by_effect(driver.layout, rows, effects, weights))
    n_pairs = table.n_nodes * table.n_states
    if not (is_large(states.size) and n_pairs <= DENSE * states.size and table.has_memory):
        return table, attempts
    # With a row for every pair, the solvers can keep the model's factors apart.
    probabilities, next_nodes = table.written_out()
    if attempts is not None:
        attempts = np.asarray(np.bincount(table.all_pairs, attempts, n_pairs), np.float64)
    return ControllerTable(probabilities, table.n_states, next_nodes.clip(0)), attempts


def explored_read_as(table: ControllerTable, convention: CallingConvention) -> str:
    """How that table was made, in a sentence."""
    answer = "likeliest action" if convention.deterministic else "answer"
    return (
        f"The controller's {answer} was taken wherever it can get to, with each of its "
        f"{table.n_nodes:,} memories."
    )


class _Stack:
    """Puts a step behind a stack with no memory, and asks the stack about each state only once.

    A *choice* is one of the stack's actions if those are discrete, and otherwise one of the base's.
    """

    def __init__(
        self, driver: StateDriver, controller: Controller, convention: CallingConvention
    ) -> None:
        self.driver = driver
        self.step = controller.step
        self.space = layers.action_space_of(driver.env)
        self.is_discrete = isinstance(self.space, gym.spaces.Discrete)
        self._read = reader_for(self.space, convention)
        self._observations = cache(self._observations_in)
        self._effects = cache(self._effects_in)
        self._choice = cache(self._choice_for)

    def ask(self, memory: Hashable, state: int) -> tuple[tuple[float, ...], Hashable]:
        """The probability of each choice, and the next memory."""
        block, offset = divmod(state, BLOCK)
        return self._answer(memory, state, nests.copied(self._observations(block)[offset]))

    def ask_in_place(self, memory: Hashable, state: int) -> tuple[tuple[float, ...], Hashable]:
        """The same with the environment in that state, which shows up a step that reads it."""
        self.driver.go_to(np.full(self.driver.n_copies, state))
        return self.ask(memory, state)

    def effect(self, state: int, choice: int) -> int:
        """What the base does."""
        block, offset = divmod(state, BLOCK)
        return self._effects(block)[offset][choice] if self.is_discrete else choice

    def successors(self, state: int, choice: int) -> set[int]:
        """The states that can follow."""
        return self.driver.numbering.successors(state, self.effect(state, choice))

    def _answer(
        self, memory: Hashable, state: int, observation: Nest
    ) -> tuple[tuple[float, ...], Hashable]:
        output, memory = take_step(self.step, memory, observation)
        answer = self._read(output)
        return (answer if self.is_discrete else self._choice(state, answer)), memory

    def _choice_for(self, state: int, answer: tuple[float, ...]) -> tuple[float, ...]:
        actions = actions_of(self.space, np.array([answer]))
        (effect,) = self.driver.effects_in(np.array([state]), actions).clip(0)
        return tuple(float(effect == action) for action in range(len(self.driver.layout.actions)))

    def _observations_in(self, block: int) -> list[Nest]:
        return self.driver.inputs_in(self._states_in(block)).observations

    def _effects_in(self, block: int) -> list[list[int]]:
        states = self._states_in(block)
        by_choice = [
            self.driver.effects_in(states, np.full(states.size, action))
            for action in self.driver.actions
        ]
        return list(np.transpose(by_choice).clip(0).tolist())

    def _states_in(self, block: int) -> Ints:
        return np.arange(block * BLOCK, min((block + 1) * BLOCK, self.driver.layout.size))
