"""Ask functions, networks and models what they would do, all in one way.

An answer is an action in Gymnasium's flat form. For a discrete space that is one-hot, so it can
hold the probability of each action as well.
"""

import inspect
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import softmax

from token_envs import checks
from token_envs.arrays import Bools, Floats

from ..support import nests, stacks
from .probing import NoTable
from .rig import Rig, Sight, own_normaliser

RETURNS = ("actions", "logits", "probabilities", "values")
SCALARS = (int, float, np.bool_, np.integer, np.floating)


class Actor:
    """An agent as scoring sees it.

    Attributes:
        name: For messages.
        module: The torch module that it is, or is a method of.
        live: Whether to ask only while the environment is in the state, which it may read.
        masks: Whether it is given the stack's action masks.
    """

    live, masks = False, False

    def __init__(self, agent: Any, env: Any, deterministic: bool) -> None:
        self.agent, self.deterministic = agent, deterministic
        self.name = getattr(agent, "__name__", type(agent).__name__)
        self.module = _module_of(agent)
        self.space = stacks.space_of(env, "action")
        self.discrete = isinstance(self.space, gym.spaces.Discrete)

    def answers(self, sight: Sight) -> Floats:
        """One row for each observation."""
        raise NotImplementedError

    def act(self, rig: Rig, draw: np.random.Generator) -> Any:
        """The next actions in a real run."""
        return self.drawn(self.answers(rig.sight()), draw)

    def drawn(self, answers: Floats, draw: np.random.Generator) -> Any:
        if self.discrete:
            below = answers.cumsum(axis=1)[:, :-1] <= draw.random((len(answers), 1))
            return self.space.start + below.sum(axis=1)
        return self.unflattened(answers)

    def begin(self) -> None:
        """Called before each real run."""

    def unflattened(self, answers: Floats) -> Any:
        return nests.stacked([gym.spaces.unflatten(self.space, row) for row in answers])

    def flattened(self, actions: Any, count: int) -> Floats:
        """Read a batch of actions. Of two actions, a fraction is the chance of the second.

        Of more, each may be a vector of probabilities. A network's output is never guessed at.
        """
        if not self.discrete:
            batch = nests.mapped(nests.as_array, actions)
            batch = (
                batch.reshape(count, *self.space.shape) if self.space.shape is not None else batch
            )
            return np.array(
                [gym.spaces.flatten(self.space, nests.row(batch, i)) for i in range(count)], float
            )
        given, size = nests.as_array(actions), self.space.n
        if given.size == count and given.dtype.kind in "biuf":
            index = given.reshape(count, 1).astype(float) - self.space.start
            if ((index >= 0) & (index <= size - 1) & ((index % 1 == 0) | (size == 2))).all():
                return (
                    np.hstack([1 - index, index]) if size == 2 else (index == np.arange(size)) * 1.0
                )
        if (
            size > 2
            and self.module is None
            and given.shape in ((count, size), (size,) * (count == 1))
        ):
            rows = given.reshape(count, size).astype(float)
            if (rows >= 0).all() and (abs(rows.sum(axis=1) - 1) < 1e-5).all():
                return np.asarray(rows / rows.sum(axis=1, keepdims=True))
        allowed = f"an action in {self.space}" + " or the probability of each" * int(size > 2)
        if self.space == gym.spaces.Discrete(2):
            allowed = "0, 1 or the probability of updating"
        raise ValueError(
            f"{self.name} must return {allowed}, got {actions!r}. If it returns a number for each "
            f"action, say what they are, with returns='logits', 'values' or 'probabilities'"
        )


class Function(Actor):
    """A function of one observation. Through a vector environment it may take the batch."""

    live = True

    def __init__(self, agent: Any, env: Any, deterministic: bool) -> None:
        super().__init__(agent, env, deterministic)
        self.takes_batch = False if isinstance(env, gym.Env) else None
        self._two = self.space == gym.spaces.Discrete(2)

    def answers(self, sight: Sight) -> Floats:
        if self.takes_batch is not None:
            return self._ask(sight.observations, self.takes_batch)
        try:
            answers = self._ask(nests.copied(tuple(sight.observations)), False)
            self.takes_batch = False
        except Exception:
            answers, self.takes_batch = self._ask(sight.observations, True), True
        return answers

    def _ask(self, observations: Any, together: bool) -> Floats:
        try:
            if together:
                return self.flattened(self.agent(nests.stacked(observations)), len(observations))
            return np.vstack([self._ask_one(observation) for observation in observations])
        except Exception as error:
            if self.module is None:
                raise
            raise ValueError(
                f"say what {self.name} returns, with returns= one of {', '.join(RETURNS)}"
            ) from error

    def chances(self, observation: Any) -> Sequence[float]:
        """The chance of each of the base's own actions. This is the quick way to ask once."""
        action = self.agent(observation)
        if self._two and isinstance(action, SCALARS) and 0 <= action <= 1:
            return 1 - float(action), float(action)
        return list(self.flattened(action, 1)[0].tolist())

    def _ask_one(self, observation: Any) -> Floats:
        action = self.agent(observation)
        return self.flattened(action if self.discrete else nests.stacked([action]), 1)


class Network(Actor):
    """A torch module or a function of a batch, whose output is as the user says."""

    masks = True

    def __init__(self, agent: Any, env: Any, deterministic: bool, returns: str) -> None:
        super().__init__(agent, env, deterministic)
        self.returns = returns
        if returns != "actions" and not self.discrete:
            raise ValueError(f"returns={returns!r} needs discrete actions, got {self.space}")
        if returns == "values" and not deterministic:
            raise ValueError("values give no distribution, so deterministic must be True")

    def answers(self, sight: Sight) -> Floats:
        count, batch = len(sight.observations), nests.stacked(sight.observations)
        if self.module is not None:
            self.module.eval()
            batch = nests.mapped(self._tensor, batch)
        with sys.modules["torch"].no_grad() if "torch" in sys.modules else nullcontext():
            output = self.agent(batch)
        if self.returns == "actions":
            return self.flattened(output, count)
        scores, masks = self._scores(output, count), np.array(sight.masks, np.bool_)
        allowed: Bools = masks if masks.shape == scores.shape else np.ones(scores.shape, np.bool_)
        if self.returns == "probabilities":
            kept = np.where(
                (scores * allowed).any(axis=1, keepdims=True), scores * allowed, allowed
            )
            return np.asarray(kept / kept.sum(axis=1, keepdims=True))
        scores = np.where(allowed, np.nan_to_num(scores, neginf=-1e300, posinf=1e300), -np.inf)
        if self.deterministic:
            return np.asarray(np.eye(self.space.n)[scores.argmax(axis=1)])
        return np.asarray(softmax(scores, axis=1))

    def _scores(self, output: Any, count: int) -> Floats:
        shape = count, int(self.space.n)
        if (found := tuple(getattr(output, "shape", ()))) != shape:
            raise ValueError(
                f"{self.name} must return {self.returns} of shape {shape}, one for each "
                f"observation and action, got {type(output).__name__} {found or ''}".rstrip()
            )
        scores = np.array(nests.as_array(output), np.float64)
        wrong = np.isnan(scores).any(axis=1)
        if self.returns == "probabilities":
            wrong |= (scores < 0).any(axis=1) | (abs(scores.sum(axis=1) - 1) > 1e-4)
        if wrong.any():
            raise ValueError(f"{self.name} must return {self.returns}, got {scores[wrong][0]}")
        return scores

    def _tensor(self, values: Any) -> Any:
        """Floats like the module's own, unless it looks whole numbers up in an embedding."""
        torch = sys.modules["torch"]
        like = next(self.module.parameters(), torch.zeros(0))
        tensor = torch.as_tensor(values, device=like.device)
        embeds = any(isinstance(part, torch.nn.Embedding) for part in self.module.modules())
        return tensor if embeds and not tensor.is_floating_point() else tensor.to(like.dtype)


class Predictor(Actor):
    """A Stable-Baselines3 model, or anything with its `predict`."""

    def __init__(self, agent: Any, env: Any, deterministic: bool) -> None:
        super().__init__(agent, env, deterministic)
        parameters = inspect.signature(agent.predict).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
        self.accepted = {*parameters, *("deterministic", "state", "episode_start") * open_ended}
        self.masks = "action_masks" in self.accepted
        normalised = any(
            stacks.is_vec_env(layer) and vars(layer).get("norm_obs") for layer in stacks.chain(env)
        )
        self.normaliser = None if normalised else own_normaliser(agent)
        self.memory = None

    def batch(self, sight: Sight) -> Any:
        """The observations as the model is given them."""
        batch = nests.stacked(sight.observations)
        return batch if self.normaliser is None else self.normaliser.normalize_obs(batch)

    def answers(self, sight: Sight) -> Floats:
        actions, memory = self._predict(sight, deterministic=True)
        if memory is not None:
            raise NoTable(f"{self.name} is recurrent")
        if self.deterministic:
            return self.flattened(actions, len(sight.observations))
        network = getattr(self.agent, "policy", self.agent)
        if not self.discrete:
            raise NoTable(f"with deterministic=False, {self.name} draws from {self.space}")
        if not hasattr(network, "get_distribution"):
            raise NoTable(
                "deterministic=False needs a model with an action distribution over discrete "
                f"actions, such as PPO or A2C, got {self.name}"
            )
        masks = {"action_masks": np.array(sight.masks)} if self.masks else {}
        inputs = network.obs_to_tensor(self.batch(sight))[0]
        chances = network.get_distribution(inputs, **masks).distribution.probs
        return np.asarray(nests.as_array(chances), np.float64)

    def begin(self) -> None:
        self.memory = None

    def act(self, rig: Rig, draw: np.random.Generator) -> Any:
        past = {"state": self.memory, "episode_start": rig.fresh.copy()}
        actions, self.memory = self._predict(rig.sight(), deterministic=self.deterministic, **past)
        return np.reshape(nests.as_array(actions), rig.size) if self.discrete else actions

    def _predict(self, sight: Sight, **options: Any) -> Any:
        options["action_masks"] = np.array(sight.masks)
        taken = {name: value for name, value in options.items() if name in self.accepted}
        return self.agent.predict(self.batch(sight), **taken)


def actor_for(agent: Any, env: Any, deterministic: bool, returns: str | None) -> Actor:
    if returns is not None and callable(agent):
        return Network(agent, env, deterministic, checks.choice("returns", returns, RETURNS))
    if returns is not None:
        raise ValueError(f"returns= is for a torch module or a function, got {agent!r}")
    if hasattr(agent, "predict"):
        return Predictor(agent, env, deterministic)
    if callable(agent):
        return Function(agent, env, deterministic)
    raise ValueError(
        f"a policy must be a Policy, a function of the observation, a torch module, or a model "
        f"with predict(), got {agent!r}"
    )


def _module_of(agent: Any) -> Any:
    owner, torch = getattr(agent, "__self__", agent), sys.modules.get("torch")
    return owner if torch and isinstance(owner, torch.nn.Module) else None
