"""The table of an agent with memory: a user's `Controller`, or any behind a window."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats, Ints

from ...planning.markov.matrices import is_large
from ...policies.controller import Controller, take_step
from ...policies.controller_table import ControllerTable
from ...policies.exploring import REPEATS, Explorer, NotFinite
from ...support.progress import working
from ..agents.actors import Actor, CallingConvention, actions_of
from ..agents.controllers import reader_for
from ..environments.probing import SUSPICION, NoTable, check_late_faults, check_stack
from ..environments.steering import StateDriver
from ..inspecting import layers, nests
from ..isolation.snapshots import Snapshot
from ..types import Agent, Inputs, Layer, Nest
from .asking import sum_by_effect
from .windows import Window, Windows

BLOCK = 256  # states for which the stack is steered at once
DENSE = 4  # a large table that holds one pair in so many is filled up


class Stepper(NamedTuple):
    """An agent as a function of its memory and of what one copy of a stack shows."""

    agent: Agent
    start: Hashable
    step: Callable[[Hashable, Inputs], tuple[tuple[float, ...], Hashable]]

    @classmethod
    def of_controller(
        cls, controller: Controller, env: Layer, convention: CallingConvention
    ) -> "Stepper":
        read = reader_for(layers.action_space_of(env), convention)

        def step(memory: Hashable, inputs: Inputs) -> tuple[tuple[float, ...], Hashable]:
            output, memory = take_step(controller.step, memory, inputs.observations[0])
            return read(output), memory

        return cls(controller, controller.start, step)

    @classmethod
    def of_actor(cls, actor: Actor, n_copies: int) -> "Stepper":
        """It is given the same for each copy, since it may expect a whole batch."""

        def step(memory: Hashable, inputs: Inputs) -> tuple[tuple[float, ...], Hashable]:
            batch = Inputs(inputs.observations * n_copies, inputs.masks * n_copies)
            return tuple(actor.answers(batch)[0].tolist()), memory

        return cls(actor.agent, None, step)


def explored_table(
    driver: StateDriver, stepper: Stepper, horizon: int | None, windows: Windows | None = None
) -> tuple[ControllerTable, Floats | None]:
    """The table on the pairs that can be reached; and if they are known, its masked attempts."""
    driver.restart(0)
    if windows is None:
        check_stack(driver)
    stack = _Stack(driver, stepper) if windows is None else _WindowStack(windows, stepper)
    explorer = Explorer(stack.ask, stack.start, driver.layout.size)
    before = Snapshot(stepper.agent)
    try:
        with working(lambda: f"following {len(explorer.memories):,} memories", show=None):
            explorer.search(driver.numbering.starts().tolist(), stack.successors, horizon)
            if len(explorer.memories) == 1:  # then it has values in every state, as a function has
                explorer.fill_in()
            repeats = REPEATS // (1 if windows is None else windows.length)
            explorer.confirm(stack.ask_in_place, repeats)
            if before.has_drawn():
                explorer.confirm(stack.ask_again, SUSPICION * repeats)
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

    def __init__(self, driver: StateDriver, stepper: Stepper) -> None:
        self.driver = driver
        self.step = stepper.step
        self.start = stepper.start
        self.space = layers.action_space_of(driver.env)
        self.is_discrete = isinstance(self.space, gym.spaces.Discrete)
        self._observations = cache(self._observations_in)
        self._effects = cache(self._effects_in)
        self._choice = cache(self._choice_for)

    def ask(self, memory: Hashable, state: int) -> tuple[tuple[float, ...], Hashable]:
        """The probability of each choice, and the next memory."""
        block, offset = divmod(state, BLOCK)
        observation = nests.copied(self._observations(block)[offset])
        return self._answer(memory, state, Inputs([observation], [()]))

    def ask_again(self, memory: Hashable, state: int) -> tuple[tuple[float, ...], Hashable]:
        """The same, but never from a record of earlier answers."""
        return self.ask(memory, state)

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
        self, memory: Hashable, state: int, inputs: Inputs
    ) -> tuple[tuple[float, ...], Hashable]:
        answer, memory = self.step(memory, inputs)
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


class _WindowStack(_Stack):
    """The same behind a window. The memory is the slots before this one, and the agent's own."""

    def __init__(self, windows: Windows, stepper: Stepper) -> None:
        super().__init__(windows.driver, stepper)
        self.windows = windows
        self.start = (), stepper.start
        self._answers: dict[tuple[Window, Hashable], tuple[tuple[float, ...], Hashable]] = {}

    def ask(self, memory: Any, state: int) -> tuple[tuple[float, ...], Hashable]:
        past, own = memory
        window = self.windows.after(past, state)
        if (window, own) not in self._answers:
            self._answers[window, own] = self.ask_in_place(memory, state)
        return self._answers[window, own]

    def ask_in_place(self, memory: Any, state: int) -> tuple[tuple[float, ...], Hashable]:
        past, own = memory
        window = self.windows.after(past, state)
        answer, own = self._answer(own, state, self.windows.inputs(window, state))
        return answer, (window[1 - self.windows.length :], own)

    ask_again = ask_in_place
