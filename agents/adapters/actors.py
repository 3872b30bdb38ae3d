"""Ask functions, networks and models what they would do, all in one way.

An *answer* is an action in Gymnasium's flat form. For a discrete space that is one-hot, so it can
hold the probability of each action as well.
"""

import inspect
import sys
from collections.abc import Sequence
from functools import partial

import gymnasium as gym
import numpy as np
from scipy.special import softmax

from token_envs import checks
from token_envs.arrays import Floats

from . import layers, nests
from .driver import StackDriver
from .models import normaliser_of, torch_module_of
from .probing import NoTable
from .types import Agent, Inputs, Layer, Nest, Reading

RETURNS = ("actions", "logits", "probabilities", "values")
SCALARS = (int, float, np.bool_, np.integer, np.floating)
IDLE_OR_UPDATE = gym.spaces.Discrete(2)


def actor_for(agent: Agent, env: Layer, reading: Reading) -> "Actor":
    """The actor that suits an agent."""
    if reading.returns is not None:
        if not callable(agent):
            raise ValueError(f"returns= is for a torch module or a function, got {agent!r}")
        returns = checks.choice("returns", reading.returns, RETURNS)
        return NetworkActor(agent, env, reading.deterministic, returns)
    if hasattr(agent, "predict"):
        return ModelActor(agent, env, reading.deterministic)
    if callable(agent):
        return FunctionActor(agent, env)
    raise ValueError(
        f"a policy must be a Policy, a function of the observation, a torch module, or a model "
        f"with predict(), got {agent!r}"
    )


class Actor:
    """An agent behind one interface.

    Attributes:
        name: For messages.
        module: The torch module that the agent is, or is a method of.
        may_read_env: Whether to ask it only while the environment is really in the state.
        takes_masks: Whether it is given the stack's action masks.
    """

    may_read_env = False
    takes_masks = False

    def __init__(self, agent: Agent, env: Layer) -> None:
        self.agent = agent
        self.name = getattr(agent, "__name__", type(agent).__name__)
        self.module = torch_module_of(agent)
        self.space = layers.action_space_of(env)
        self.is_discrete = isinstance(self.space, gym.spaces.Discrete)

    def answers(self, inputs: Inputs) -> Floats:
        """One answer for each observation."""
        raise NotImplementedError

    def begin_run(self) -> None:
        """Forget the last real run."""

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        """The next actions in a real run."""
        return self.sample(self.answers(driver.inputs()), rng)

    def sample(self, answers: Floats, rng: np.random.Generator) -> Nest:
        """A batch of actions, drawn from the answers where those are probabilities."""
        if not isinstance(self.space, gym.spaces.Discrete):
            return self.unflatten(answers)
        draws = rng.random((len(answers), 1))
        cumulative = answers.cumsum(axis=1)[:, :-1]
        return self.space.start + (cumulative <= draws).sum(axis=1)

    def unflatten(self, answers: Floats) -> Nest:
        """The batch of actions that some answers stand for."""
        return nests.stacked([gym.spaces.unflatten(self.space, answer) for answer in answers])

    def flatten(self, actions: Nest, count: int) -> Floats:
        """The answers that a batch of `count` actions stands for."""
        space = self.space
        if isinstance(space, gym.spaces.Discrete):
            return self._discrete_answers(actions, count, space)
        batch = nests.map_leaves(nests.as_array, actions)
        if space.shape is not None:
            batch = batch.reshape(count, *space.shape)
        rows = [gym.spaces.flatten(space, nests.row(batch, i)) for i in range(count)]
        return np.array(rows, np.float64)

    def _discrete_answers(self, actions: Nest, count: int, space: gym.spaces.Discrete) -> Floats:
        """Of two actions, a fraction is the probability of the second.

        Of more, each may be a vector of probabilities. A network's output is never guessed at.
        """
        given = nests.as_array(actions)
        n_actions = int(space.n)
        if given.size == count and given.dtype.kind in "biuf":
            numbers = given.reshape(count, 1).astype(np.float64) - space.start
            in_range = ((numbers >= 0) & (numbers <= n_actions - 1)).all()
            if in_range and n_actions == 2:
                return np.hstack([1 - numbers, numbers])
            if in_range and (numbers % 1 == 0).all():
                return np.asarray(numbers == np.arange(n_actions), np.float64)

        is_lone_vector = count == 1 and given.shape == (n_actions,)
        has_vectors = given.shape == (count, n_actions) or is_lone_vector
        if has_vectors and n_actions > 2 and self.module is None:
            rows = given.reshape(count, n_actions).astype(np.float64)
            totals = rows.sum(axis=1, keepdims=True)
            if (rows >= 0).all() and (abs(totals - 1) < 1e-5).all():
                return np.asarray(rows / totals)

        allowed = f"an action in {space}"
        if space == IDLE_OR_UPDATE:
            allowed = "0, 1 or the probability of updating"
        elif n_actions > 2:
            allowed += " or the probability of each"
        raise ValueError(
            f"{self.name} must return {allowed}, got {actions!r}. If it returns a number for each "
            f"action, say what they are, with returns='logits', 'values' or 'probabilities'"
        )


class FunctionActor(Actor):
    """A function of one observation. Through a vector environment it may take the batch instead.

    Attributes:
        takes_batch: Which of those it does. None until it has been asked once.
    """

    may_read_env = True

    def __init__(self, agent: Agent, env: Layer) -> None:
        super().__init__(agent, env)
        self.takes_batch = False if isinstance(env, gym.Env) else None
        self._idles_or_updates = self.space == IDLE_OR_UPDATE

    def answers(self, inputs: Inputs) -> Floats:
        if self.takes_batch is not None:
            return self._ask(inputs.observations, as_batch=self.takes_batch)
        try:
            answers = self._ask(nests.copied(tuple(inputs.observations)), as_batch=False)
            self.takes_batch = False
        except Exception:
            answers = self._ask(inputs.observations, as_batch=True)
            self.takes_batch = True
        return answers

    def probabilities(self, observation: Nest) -> Sequence[float]:
        """The probability of each action at one observation. This is the quick way to ask once."""
        action = self.agent(observation)
        if self._idles_or_updates and isinstance(action, SCALARS) and 0 <= action <= 1:
            p_update = float(action)
            return 1 - p_update, p_update
        return list(self.flatten(action, 1)[0].tolist())

    def _ask(self, observations: Sequence[Nest], as_batch: bool) -> Floats:
        try:
            if as_batch:
                return self.flatten(self.agent(nests.stacked(observations)), len(observations))
            return np.vstack([self._ask_once(observation) for observation in observations])
        except Exception as error:
            if self.module is None:
                raise
            raise ValueError(
                f"say what {self.name} returns, with returns= one of {', '.join(RETURNS)}"
            ) from error

    def _ask_once(self, observation: Nest) -> Floats:
        action = self.agent(observation)
        if not self.is_discrete:
            action = nests.stacked([action])
        return self.flatten(action, 1)


class NetworkActor(Actor):
    """A torch module or a function of a batch, whose output is what `returns` says."""

    takes_masks = True

    def __init__(self, agent: Agent, env: Layer, deterministic: bool, returns: str) -> None:
        super().__init__(agent, env)
        self.deterministic = deterministic
        self.returns = returns
        if returns != "actions" and not self.is_discrete:
            raise ValueError(f"returns={returns!r} needs discrete actions, got {self.space}")
        if returns == "values" and not deterministic:
            raise ValueError("values give no distribution, so deterministic must be True")

    def answers(self, inputs: Inputs) -> Floats:
        count = len(inputs.observations)
        output = self._forward(nests.stacked(inputs.observations))
        if self.returns == "actions":
            return self.flatten(output, count)

        scores = self._checked_scores(output, count)
        allowed = np.array(inputs.masks, np.bool_)
        if allowed.shape != scores.shape:  # a wrapper has changed the actions
            allowed = np.ones(scores.shape, np.bool_)
        if self.returns == "probabilities":
            kept = scores * allowed
            kept = np.where(kept.any(axis=1, keepdims=True), kept, allowed)
            return np.asarray(kept / kept.sum(axis=1, keepdims=True))

        finite = np.nan_to_num(scores, neginf=-1e300, posinf=1e300)
        masked = np.where(allowed, finite, -np.inf)
        if self.deterministic:
            return np.asarray(np.eye(masked.shape[1])[masked.argmax(axis=1)])
        return np.asarray(softmax(masked, axis=1))

    def _forward(self, batch: Nest) -> Nest:
        if self.module is not None:
            self.module.eval()
            batch = nests.map_leaves(partial(_as_input_of, self.module), batch)
        if "torch" not in sys.modules:
            return self.agent(batch)
        with sys.modules["torch"].no_grad():
            return self.agent(batch)

    def _checked_scores(self, output: Nest, count: int) -> Floats:
        """The network's number for each observation and action."""
        shape = (count, gym.spaces.flatdim(self.space))
        output_shape = tuple(getattr(output, "shape", ()))
        if output_shape != shape:
            raise ValueError(
                f"{self.name} must return {self.returns} of shape {shape}, one for each "
                f"observation and action, got {type(output).__name__} {output_shape or ''}".rstrip()
            )
        scores = np.array(nests.as_array(output), np.float64)
        is_wrong = np.isnan(scores).any(axis=1)
        if self.returns == "probabilities":
            is_wrong |= (scores < 0).any(axis=1)
            is_wrong |= abs(scores.sum(axis=1) - 1) > 1e-4
        if is_wrong.any():
            raise ValueError(f"{self.name} must return {self.returns}, got {scores[is_wrong][0]}")
        return scores


def _as_input_of(module: Agent, values: Nest) -> Nest:
    """A tensor of the module's own floats, unless it looks whole numbers up in an embedding."""
    torch = sys.modules["torch"]
    parameter = next(module.parameters(), torch.zeros(0))
    tensor = torch.as_tensor(values, device=parameter.device)
    has_embedding = any(isinstance(part, torch.nn.Embedding) for part in module.modules())
    if has_embedding and not tensor.is_floating_point():
        return tensor
    return tensor.to(parameter.dtype)


class ModelActor(Actor):
    """A Stable-Baselines3 model, or anything with its `predict`."""

    def __init__(self, agent: Agent, env: Layer, deterministic: bool) -> None:
        super().__init__(agent, env)
        self.deterministic = deterministic
        parameters = inspect.signature(agent.predict).parameters
        self._keywords = set(parameters)
        if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            self._keywords |= {"deterministic", "state", "episode_start"}
        self.takes_masks = "action_masks" in self._keywords

        vec_envs = filter(layers.is_vec_env, layers.first_copy(env))
        stack_normalises = any(vars(layer).get("norm_obs") for layer in vec_envs)
        self._normaliser = None if stack_normalises else normaliser_of(agent)
        self._hidden_state = None

    def batch(self, inputs: Inputs) -> Nest:
        """The observations as the model is given them."""
        batch = nests.stacked(inputs.observations)
        if self._normaliser is None:
            return batch
        return self._normaliser.normalize_obs(batch)

    def answers(self, inputs: Inputs) -> Floats:
        actions, hidden_state = self._predict(inputs, deterministic=True)
        if hidden_state is not None:
            raise NoTable(f"{self.name} is recurrent")
        if self.deterministic:
            return self.flatten(actions, len(inputs.observations))
        return self._action_distribution(inputs)

    def begin_run(self) -> None:
        self._hidden_state = None

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        actions, self._hidden_state = self._predict(
            driver.inputs(),
            deterministic=self.deterministic,
            state=self._hidden_state,
            episode_start=driver.episode_starts.copy(),
        )
        if self.is_discrete:
            return nests.as_array(actions).reshape(driver.n_copies)
        return actions

    def _predict(self, inputs: Inputs, **keywords: object) -> Nest:
        """Call `predict` with those of the keywords that it takes."""
        keywords["action_masks"] = np.array(inputs.masks)
        accepted = {name: value for name, value in keywords.items() if name in self._keywords}
        return self.agent.predict(self.batch(inputs), **accepted)

    def _action_distribution(self, inputs: Inputs) -> Floats:
        network: Agent = getattr(self.agent, "policy", self.agent)
        if not self.is_discrete:
            raise NoTable(f"with deterministic=False, {self.name} draws from {self.space}")
        if not hasattr(network, "get_distribution"):
            raise NoTable(
                "deterministic=False needs a model with an action distribution over discrete "
                f"actions, such as PPO or A2C, got {self.name}"
            )
        tensors, _ = network.obs_to_tensor(self.batch(inputs))
        if self.takes_masks:
            categorical = network.get_distribution(tensors, action_masks=np.array(inputs.masks))
        else:
            categorical = network.get_distribution(tensors)
        return np.asarray(nests.as_array(categorical.distribution.probs), np.float64)
