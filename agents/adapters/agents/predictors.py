"""Ask an agent that has a `predict` method, as a Stable-Baselines3 model does."""

import inspect
from contextlib import suppress

import numpy as np

from token_envs.arrays import Floats

from ..environments.driver import StackDriver
from ..environments.probing import NoTable, nearly_equal
from ..inspecting import layers, nests
from ..inspecting.agents import is_library, normaliser_of
from ..types import Agent, Inputs, Layer, Nest
from .actors import Actor, CallingConvention, Unreadable, sample

USUAL_KEYWORDS = {"deterministic", "state", "episode_start"}


class ModelActor(Actor):
    """An agent whose `predict` returns actions, alone or first in a tuple.

    It gets those of Stable-Baselines3's keywords that it takes. If `state` is one, the second in
    the tuple is passed back as that.

    Attributes:
        keywords: The keywords that `predict` takes.
    """

    declares_batch = True

    def __init__(
        self, agent: Agent, env: Layer, convention: CallingConvention, batched: bool
    ) -> None:
        super().__init__(agent, env, convention, batched)
        self.keywords = _keywords_of(agent)
        if "action_masks" not in self.keywords:
            self._refuse_masks()
        elif convention.masked is None or convention.masked:
            self.takes_masks = True
        self._explores = "deterministic" in self.keywords and convention.deterministic is False

        vec_envs = filter(layers.is_vec_env, layers.first_copy(env))
        stack_normalises = any(vars(layer).get("norm_obs") for layer in vec_envs)
        self._normaliser = None if stack_normalises else normaliser_of(agent)
        self._hidden_states: dict[int, Nest] = {}  # in a real run, by the call's first copy
        self._last_states: dict[int, Nest] = {}  # while it is tabulated, by the size of the batch

    def shown(self, observations: Nest) -> Nest:
        """Observations as the model is given them."""
        if self._normaliser is None:
            return observations
        return self._normaliser.normalize_obs(observations)

    def begin_run(self) -> None:
        self._hidden_states.clear()

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        inputs = driver.inputs()
        starts = driver.episode_starts.copy()
        if self.batched:
            return self._act(inputs, 0, starts, rng)
        rows = enumerate(inputs.rows())
        batches = [self._act(row, i, starts[i : i + 1], rng) for i, row in rows]
        return nests.stacked([nests.row(batch, 0) for batch in batches])

    @property
    def _given(self) -> str:
        given = super()._given
        if self._normaliser is not None:
            given += ", scaled by its own VecNormalize"
        if self.takes_masks:
            return f"{given}, with the action masks"
        return f"{given}, without masks"

    @property
    def _meaning(self) -> str:
        if self._explores and _is_epsilon_greedy(self.agent):
            return f"it was scored as epsilon-greedy, with epsilon {self.agent.exploration_rate:g}"
        if self._explores:
            return "its action distribution was scored"
        if "deterministic" in self.keywords and not self._gave_probabilities:
            return "its likeliest action was taken"
        return super()._meaning

    def _act(self, inputs: Inputs, first_copy: int, starts: Nest, rng: np.random.Generator) -> Nest:
        count = len(inputs.observations)
        actions, self._hidden_states[first_copy] = self._predict(
            inputs,
            deterministic=not self._explores,
            state=self._hidden_states.get(first_copy),
            episode_start=starts,
        )
        if self.batched and not self.is_discrete:  # a large fleet's flat form is slow to make
            return actions
        return sample(self.space, self._read_actions(actions, count), rng)

    def _answer(self, inputs: Inputs) -> Floats:
        actions, state = self._predict(inputs, deterministic=True, state=None)
        if state is not None and "state" in self.keywords:
            self._check_state_is_unused(inputs, actions, state)
        greedy = self._read_actions(actions, len(inputs.observations))
        if self._explores:
            return self._action_distribution(inputs, greedy)
        return greedy

    def _predict(self, inputs: Inputs, **keywords: object) -> tuple[Nest, Nest]:
        """The actions, and what came second, if anything did."""
        if "action_masks" in self.keywords:
            keywords["action_masks"] = self._argument(inputs.masks) if self.takes_masks else None
        accepted = {name: value for name, value in keywords.items() if name in self.keywords}
        observations = self.shown(nests.copied(self._argument(inputs.observations)))
        output = self._call(self.agent.predict, observations, **accepted)

        if not isinstance(output, tuple) or not output:
            return output, None
        count = len(inputs.observations)
        if count > 1 and len(output) == count and all(map(np.isscalar, output)):
            return output, None  # a batch of actions
        actions, *others = output
        if any(other is not None for other in others):
            self._check_actions_come_first(actions)
        return actions, others[0] if others else None

    def _check_actions_come_first(self, first: Nest) -> None:
        """Beside other numbers, fractions could as well be values as probabilities."""
        numbers = nests.as_floats(first)
        if self.is_discrete and numbers is not None and (numbers % 1).any():
            raise Unreadable(
                f"{self.name}.predict returns several things, and the first is no action; pass a "
                "function that picks out the action or its probability"
            )

    def _check_state_is_unused(self, inputs: Inputs, actions: Nest, state: Nest) -> None:
        """A model is recurrent if it answers otherwise when it is given a state that it made."""
        count = len(inputs.observations)
        earlier_state = self._last_states.get(count, state)
        self._last_states[count] = state
        fresh = nests.numbers((actions, state))
        continued = self._predict(inputs, deterministic=True, state=earlier_state)
        if nearly_equal(fresh, nests.numbers(continued)):
            return
        fresh_again = self._predict(inputs, deterministic=True, state=None)
        if nearly_equal(fresh, nests.numbers(fresh_again)):
            raise NoTable(f"{self.name} is recurrent")
        # Otherwise it draws, and the confirming run shows whether that reaches its actions.

    def _action_distribution(self, inputs: Inputs, greedy: Floats) -> Floats:
        if not self.is_discrete:
            raise NoTable(f"with deterministic=False, {self.name} draws from {self.space}")
        if _is_epsilon_greedy(self.agent):
            epsilon = float(self.agent.exploration_rate)
            explored = np.arange(greedy.shape[1]) < self.agent.action_space.n
            return np.asarray((1 - epsilon) * greedy + epsilon * explored / explored.sum())

        network: Agent = getattr(self.agent, "policy", self.agent)
        if not (hasattr(network, "get_distribution") and hasattr(network, "obs_to_tensor")):
            raise NoTable(
                f"deterministic=False needs the probabilities with which {self.name} acts, and it "
                "does not give them as PPO, A2C and DQN do"
            )
        tensors, _ = network.obs_to_tensor(self.shown(nests.stacked(inputs.observations)))
        keywords = {"action_masks": np.array(inputs.masks)} if self.takes_masks else {}
        categorical = self._call(network.get_distribution, tensors, **keywords)
        own = nests.as_array(categorical.distribution.probs)
        probabilities = np.zeros(greedy.shape)
        probabilities[:, : own.shape[1]] = own  # the model may know only the first actions

        p_greedy = (probabilities * greedy).sum(axis=1)
        if (p_greedy < probabilities.max(axis=1) - 1e-5).any():
            raise NoTable(f"{self.name}.predict does not act by its policy's distribution")
        return probabilities


def has_librarys_predict(agent: Agent) -> bool:
    """Whether `predict` is Stable-Baselines3's or this package's, and so takes any batch."""
    return is_library(getattr(agent.predict, "__module__", None))


def _is_epsilon_greedy(agent: Agent) -> bool:
    return hasattr(agent, "exploration_rate") and has_librarys_predict(agent)


def _keywords_of(agent: Agent) -> set[str]:
    with suppress(TypeError, ValueError):  # a built-in may have no signature
        parameters = list(inspect.signature(agent.predict).parameters.values())
        # The first is the observation, even if it is named `state`.
        first = {each.name for each in parameters[:1]}
        keywords = {each.name for each in parameters}
        if any(each.kind is each.VAR_KEYWORD for each in parameters):
            keywords |= USUAL_KEYWORDS
        return keywords - first
    return set()
