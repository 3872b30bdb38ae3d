"""Call a user's `Controller`."""

from collections.abc import Callable, Hashable

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats

from ...policies.answers import describe_answers
from ...policies.controller import Controller, answer_reader, take_step
from ..environments.driver import StackDriver
from ..inspecting import nests
from ..types import Inputs, Layer, Nest
from .actors import Actor, CallingConvention, answers_of


class ControllerActor(Actor):
    """A `Controller` in a real run. Each copy has a memory, which lasts as long as its system."""

    def __init__(self, controller: Controller, env: Layer, convention: CallingConvention) -> None:
        super().__init__(controller, env, convention, batched=True)
        self._read = reader_for(self.space, convention)
        self._memories: dict[int, Hashable] = {}  # by copy
        self._next_memories: dict[int, Hashable] = {}

    @property
    def read_as(self) -> str:
        return "The controller's step was called in each slot, with a memory for each run."

    def begin_run(self) -> None:
        self._memories = {}

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        if not driver.runs_through_resets:
            for copy in np.flatnonzero(driver.episode_starts).tolist():
                self._memories.pop(copy, None)
        actions = super().act(driver, rng)
        for copy in np.flatnonzero(~driver.awaits_reset).tolist():  # the others take no slot
            self._memories[copy] = self._next_memories[copy]
        return actions

    def _answer(self, inputs: Inputs) -> Floats:
        answers = []
        for copy, observation in enumerate(inputs.observations):
            memory = self._memories.get(copy, self.agent.start)
            output, self._next_memories[copy] = take_step(self.agent.step, memory, observation)
            answers.append(self._read(output))
        return np.array(answers)


def reader_for(
    space: gym.Space[Nest], convention: CallingConvention
) -> Callable[[Nest], tuple[float, ...]]:
    """A function from what a step returns to an *answer*, as `actors.py` has them."""
    for name in ("batched", "masked"):
        if getattr(convention, name):
            raise ValueError(
                f"{name}=True cannot be obeyed: a controller's step takes a memory and one "
                "observation, and gives only its answer"
            )
    if isinstance(space, gym.spaces.Discrete):
        return answer_reader(space, takes_likeliest=bool(convention.deterministic))

    def read(action: Nest) -> tuple[float, ...]:
        answers = answers_of(space, nests.map_leaves(lambda leaf: [leaf], action), 1, vectors=False)
        if answers is None:
            raise ValueError(
                f"a controller's answer must be {describe_answers(space)}, got {action!r}"
            )
        return tuple(answers[0].tolist())

    return read
