"""What a `Policy` or a baseline makes of a wrapped environment.

It reads the observations, as it would in a real loop, if those are still states of its layout.
If they only encode the state in another way, such as one-hot, it is given the state itself.
"""

import gymnasium as gym
import numpy as np

from token_envs.arrays import Ints
from token_envs.layout import observations_at
from token_envs.model import Model

from ..policies.baselines import Uniform
from ..policies.observing import Observer
from ..policies.origin import origin_of
from ..policies.policy import Policy
from . import layers, nests
from .actors import Actor
from .driver import Fault, StackDriver
from .numbering import chunks
from .probing import find_faults
from .stacks import model_of
from .steering import StateDriver
from .types import Layer, Nest

ADVICE = "pass a function that reads them, or score it on env.unwrapped"


def check_action_space(env: Layer) -> None:
    """Refuse a stack that does not take the numbers of its system's actions."""
    space = layers.action_space_of(env)
    last = len(model_of(env).system.actions) - 1
    if isinstance(space, gym.spaces.Discrete) and 0 in space and last in space:
        return
    own_actions = "0 and 1" if last == 1 else f"0 to {last}"
    raise ValueError(
        f"the policy's actions are {own_actions}, but the environment takes {space}; pass a "
        "function that translates them, or score it on env.unwrapped"
    )


def perceived_states(driver: StateDriver, policy: Policy | Uniform) -> Ints:
    """For each state, the one that `policy` takes it for. The observations must have no memory."""
    layout = driver.layout
    reader = _ObservationReader(driver.model)
    all_states = np.arange(layout.size)
    perceived = []
    hashes = []
    for states in chunks(all_states):
        observations = driver.inputs_in(states).observations
        read = reader.states(observations)
        if read is not None:
            perceived += read.tolist()
        hashes += [hash(nests.numbers(observation).tobytes()) for observation in observations]
    if len(perceived) == layout.size:
        return np.array(perceived)

    # Another encoding will do if it tells apart all the states where the policy acts differently.
    allowed = np.flatnonzero(layout.allowed)
    _, firsts, groups = np.unique(np.array(hashes)[allowed], return_index=True, return_inverse=True)
    behaviour = policy.tails[allowed] if isinstance(policy, Policy) else allowed
    if (behaviour != behaviour[firsts[groups]]).any():
        raise ValueError(
            f"the observations of {driver.env} do not tell apart states that the policy must; "
            f"{ADVICE}"
        )
    return all_states


class PolicyActor(Actor):
    """A `Policy` or a baseline in a real run."""

    def __init__(self, policy: Policy | Uniform, env: Layer) -> None:
        super().__init__(policy, env)
        check_action_space(env)
        prober = StateDriver(env)
        self._numbering = prober.numbering
        self._reader = _ObservationReader(prober.model)
        self._perceived = None
        if Fault.OBSERVATIONS not in find_faults(prober):
            self._perceived = perceived_states(prober, policy)
        prober.initial.restore()
        self._counters = None

    def begin_run(self) -> None:
        self._counters = None

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        states = self._states(driver)
        if isinstance(self.agent, Policy):
            return self.agent.drawn(states, rng)
        observations = observations_at(self._numbering.layout, states)
        actions, self._counters = self.agent.predict(observations, self._counters)
        return actions

    def _states(self, driver: StackDriver) -> Ints:
        """The states that the policy believes the copies to be in."""
        if self._perceived is not None:
            return self._perceived[self._numbering.states_at(driver.positions())]
        states = self._reader.states(driver.inputs().observations, may_be_padded=True)
        if states is None:
            raise ValueError(f"the policy cannot read the observations of {driver.env}; {ADVICE}")
        return states


class _ObservationReader:
    """Reads observations as a new `Policy` for the model would."""

    def __init__(self, model: Model) -> None:
        self.layout = model.layout
        self.observer = Observer(model.layout, origin_of(model))

    def states(self, observations: list[Nest], may_be_padded: bool = False) -> Ints | None:
        """The state of each observation, or None if any is no state.

        With `may_be_padded`, the zeros that a delay shows at first count as the lowest state.
        """
        batch = nests.stacked(observations)
        if getattr(batch, "shape", None) != (len(observations), len(self.layout.shape)):
            return None
        values = nests.as_array(batch)
        is_real = np.ones(len(observations), np.bool_)
        if may_be_padded:
            is_real &= values.any(axis=1)
        states = np.zeros(len(observations), np.int64)
        try:
            states[is_real] = self.layout.index(self.observer.true_values(values[is_real]))
        except ValueError:
            return None
        return states
