"""What a `Policy` or a baseline makes of a wrapped environment.

It reads the observations, as it would in a real loop, if those are still states of its layout.
If they only encode the state in another way, such as one-hot, it is given the state itself.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from token_envs.arrays import Ints

from ..policies.baselines import Uniform
from ..policies.policy import Policy, policy_for
from ..support import nests, stacks
from .actors import Actor
from .probing import faults_of
from .rig import OBSERVATIONS, Rig

CHUNK = 8192
ADVICE = "pass a function that reads them, or score it on env.unwrapped"


def chunks(cells: Ints) -> list[Ints]:
    return [cells[first : first + CHUNK] for first in range(0, cells.size, CHUNK)]


def check_actions(env: Any) -> None:
    space, count = stacks.space_of(env, "action"), len(stacks.model_of(env).system.actions)
    if not (isinstance(space, gym.spaces.Discrete) and 0 in space and count - 1 in space):
        raise ValueError(
            f"the policy's actions are 0 {'and' if count == 2 else 'to'} {count - 1}, but the "
            f"environment takes {space}; pass a function that translates them, or score it on "
            "env.unwrapped"
        )


def cells_read(rig: Rig, policy: Policy | Uniform) -> Ints:
    """For each cell, the one that `policy` takes it for. The observations have no memory."""
    reader, everywhere = policy_for(rig.model, rig.layout.allowed), np.arange(rig.layout.size)
    read, marks = list[Ints | None](), list[int]()
    for cells in chunks(everywhere):
        observations = rig.sight_of(cells).observations
        read.append(_read(reader, observations))
        marks += [hash(nests.numbers(observation).tobytes()) for observation in observations]
    if len(whole := [part for part in read if part is not None]) == len(read):
        return np.concatenate(whole)
    allowed = np.flatnonzero(rig.layout.allowed)
    _, first, twins = np.unique(np.array(marks)[allowed], return_index=True, return_inverse=True)
    needs = policy.tails[allowed] if isinstance(policy, Policy) else allowed
    if (needs != needs[first[twins]]).any():
        raise ValueError(
            f"the observations of {rig.env} do not tell apart states that the policy must; {ADVICE}"
        )
    return everywhere


class Reader(Actor):
    """A `Policy` or a baseline in a real run."""

    def __init__(self, policy: Policy | Uniform, rig: Rig) -> None:
        super().__init__(policy, rig.env, deterministic=True)
        self.read = None if OBSERVATIONS in faults_of(rig) else cells_read(rig, policy)
        self.reader, self.memory = policy_for(rig.model, rig.layout.allowed), None

    def begin(self) -> None:
        self.memory = None

    def act(self, rig: Rig, draw: np.random.Generator) -> Any:
        if self.read is not None:
            cells = self.read[rig.cells()]
        elif (found := _read(self.reader, rig.sight().observations, padded=True)) is not None:
            cells = found
        else:
            raise ValueError(f"the policy cannot read the observations of {rig.env}; {ADVICE}")
        if isinstance(self.agent, Policy):
            return self.agent.drawn(cells, draw)
        values = np.column_stack(np.unravel_index(cells, rig.layout.shape)) + rig.layout.lows
        actions, self.memory = self.agent.predict(values, self.memory)
        return actions


def _read(reader: Policy, observations: list[Any], padded: bool = False) -> Ints | None:
    """With `padded`, the zeros that a delay shows at first count as the lowest state."""
    values = nests.stacked(observations)
    if getattr(values, "shape", None) != (len(observations), len(reader.layout.shape)):
        return None
    values, cells = nests.as_array(values), np.zeros(len(observations), np.int64)
    real = values.any(axis=1) | (not padded)
    try:
        cells[real] = reader.index(values[real])
    except ValueError:
        return None
    return cells
