"""What a `Policy` or a baseline makes of a wrapped environment.

It reads the observations, as it would in a real loop, if those are still states of its layout.
If they only encode the state in another way, such as one-hot, it is given the state itself.
"""

from dataclasses import replace

import gymnasium as gym
import numpy as np

from token_envs.arrays import Floats, Ints
from token_envs.model import Model

from ...policies.answers import draw_actions, likeliest
from ...policies.base import Observer
from ...policies.controller import Controller, NumberedController
from ...policies.policy import Policy
from ..environments.driver import Fault, StackDriver
from ..environments.probing import find_faults
from ..environments.stacks import model_of
from ..environments.steering import StateDriver, chunks
from ..inspecting import layers, nests
from ..types import Layer, Nest
from .actors import Actor, CallingConvention

ADVICE = "pass a function that reads them, or score it on env.unwrapped"

OwnPolicy = Policy | NumberedController


def as_asked(policy: OwnPolicy, convention: CallingConvention) -> OwnPolicy:
    """A randomised policy draws, unless the caller has asked outright for its likeliest action."""
    if convention.deterministic and isinstance(policy, Policy) and not policy.deterministic:
        return replace(policy, table=likeliest(policy.probabilities))
    return policy


def own_policy_read_as(policy: OwnPolicy, convention: CallingConvention) -> str:
    """How one of this package's policies is read, in a sentence."""
    if isinstance(policy, NumberedController):
        return "The controller's table was read, and its memory was made part of the state."
    if policy.deterministic:
        return "The policy's actions were read from its table."
    if convention.deterministic:
        return "The policy's likeliest actions were read from its table."
    return "The probability of each action was read from the policy's table."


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


def perceived_states(driver: StateDriver, policy: OwnPolicy) -> Ints:
    """For each state, the one that `policy` takes it for. The observations must have no memory."""
    layout = driver.layout
    reader = _ObservationReader(driver.model)
    all_states = np.arange(layout.size)
    perceived: dict[bool, list[int]] = {False: [], True: []}  # by whether they are read as scaled
    hashes = []
    for states in chunks(all_states):
        observations = driver.inputs_in(states).observations
        for scaled, so_far in perceived.items():
            read = reader.states(observations, scaled)
            if read is not None:
                so_far += read.tolist()
        hashes += [hash(nests.numbers(observation).tobytes()) for observation in observations]
    own_form = driver.model.observation == "scaled"
    for scaled in (own_form, not own_form):
        if len(perceived[scaled]) == layout.size:
            return np.array(perceived[scaled])

    # Another encoding will do if it tells apart all the states where the policy acts differently.
    shown = driver.model.view.indices
    if isinstance(policy, Policy):
        deciding = np.flatnonzero(layout.allowed)
        behaviour = policy.tails[shown[deciding]]
    elif policy._is_lazy:
        deciding = all_states
        behaviour = shown[:, None]
    else:  # its memory moves in every state
        deciding = all_states
        by_node = np.column_stack(policy._arrays()).reshape(policy._n_nodes, policy.layout.size, -1)
        behaviour = np.asarray(by_node.swapaxes(0, 1)[shown], np.float64)
    _, firsts, groups = np.unique(
        np.array(hashes)[deciding], return_index=True, return_inverse=True
    )
    if (behaviour != behaviour[firsts[groups]]).any():
        raise ValueError(
            f"the observations of {driver.env} do not tell apart states that the policy must; "
            f"{ADVICE}"
        )
    return np.asarray(shown)


def as_controller(env: Layer, policy: OwnPolicy, convention: CallingConvention) -> Controller:
    """One that reads each observation as it comes, for a stack that has memory."""
    check_action_space(env)
    reader = _ObservationReader(model_of(env))
    policy = as_asked(policy, convention)

    def step(node: int, observation: Nest) -> tuple[Floats, int]:
        shown = reader.states([observation], None, may_be_padded=True)
        if shown is None:
            raise ValueError(f"the policy cannot read the observations of {env}; {ADVICE}")
        if isinstance(policy, Policy):
            answer = policy.probabilities.reshape(policy.layout.size, -1)[shown[0]]
        else:
            (answer,), (node,) = policy._move(np.array([node]), shown)
        return (answer if answer.size > 2 else answer[1]), int(node)

    return Controller(step)


class PolicyActor(Actor):
    """A `Policy` or a baseline in a real run."""

    def __init__(self, policy: OwnPolicy, env: Layer, convention: CallingConvention) -> None:
        super().__init__(as_asked(policy, convention), env, convention, batched=True)
        self._read_as = own_policy_read_as(policy, convention)
        check_action_space(env)
        prober = StateDriver(env)
        self._numbering = prober.numbering
        self._reader = _ObservationReader(prober.model)
        self._perceived = None
        if Fault.OBSERVATIONS not in find_faults(prober):
            self._perceived = perceived_states(prober, self.agent)
        prober.initial.restore()
        self._nodes = np.zeros(prober.n_copies, np.int64)

    @property
    def read_as(self) -> str:
        return self._read_as

    def begin_run(self) -> None:
        self._nodes[:] = 0

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        states = self._states(driver)
        if isinstance(self.agent, Policy):
            return self.agent.drawn(states, rng)
        probabilities, self._nodes = self.agent._move(self._nodes, states)
        return draw_actions(
            likeliest(probabilities) if self.convention.deterministic else probabilities, rng
        )

    def _states(self, driver: StackDriver) -> Ints:
        """The states that the policy believes the copies to be in."""
        if self._perceived is not None:
            return self._perceived[self._numbering.states_at(driver.positions())]
        states = self._reader.states(driver.inputs().observations, None, may_be_padded=True)
        if states is None:
            raise ValueError(f"the policy cannot read the observations of {driver.env}; {ADVICE}")
        return states


class _ObservationReader:
    """Reads observations as a new `Policy` for the model would."""

    def __init__(self, model: Model) -> None:
        self.layout = model.layout
        self.observer = Observer(model.layout, scaled=model.observation == "scaled")

    def states(
        self, observations: list[Nest], scaled: bool | None, may_be_padded: bool = False
    ) -> Ints | None:
        """The state of each observation, or None if any is no state.

        Args:
            observations: The observations.
            scaled: Whether all are scaled. With None, each is read as a `Policy` reads it.
            may_be_padded: Count the zeros that a delay shows at first as the lowest state.
        """
        batch = nests.stacked(observations)
        if getattr(batch, "shape", None) == (len(observations),):  # each is a number
            batch = batch[:, None]
        if getattr(batch, "shape", None) != (len(observations), len(self.layout.shape)):
            return None
        values = nests.as_array(batch)
        is_real = np.ones(len(observations), np.bool_)
        if may_be_padded:
            is_real &= values.any(axis=1)
        values = values[is_real]

        if scaled is None:
            values = self.observer.true_values(values)
        elif scaled:
            if not self.observer.could_be_scaled(values).all():
                return None
            values = self.layout.unscale(values)
        states = np.zeros(len(observations), np.int64)
        try:
            states[is_real] = self.layout.index(values)
        except ValueError:
            return None
        return states
