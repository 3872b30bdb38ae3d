"""Ask functions and networks what they would do.

An `Actor` is an agent under one calling convention: one way to call it, and one meaning for what it
returns. `conventions.py` chooses among them.

An *answer* is an action in Gymnasium's flat form. For a discrete space that is one-hot, so it can
hold the probability of each action as well.
"""

import reprlib
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import gymnasium as gym
import numpy as np

from token_envs import checks
from token_envs.arrays import Bools, Floats, Space

from ...policies.answers import (
    IDLE_OR_UPDATE,
    describe_answers,
    discrete_answers,
    draw_actions,
    likeliest,
    sums_to_one,
)
from ...support.errors import one_line
from ..environments.driver import StackDriver
from ..inspecting import layers, nests
from ..inspecting.agents import torch_module_of
from ..types import Agent, Inputs, Layer, Nest

RETURNS = ("actions", "logits", "probabilities", "values")
SCALARS = (int, float, np.bool_, np.integer, np.floating)
ASSUMED_MASKS = (
    "It was scored as choosing among the allowed actions. Say whether it does, with masked=True or "
    "masked=False"
)


@dataclass(frozen=True)
class CallingConvention:
    """What the caller has said about how to read an agent. None means that nothing was said.

    Attributes:
        deterministic: Take the likeliest action, or else the action distribution.
        returns: What a network gives, if the agent is one.
        batched: Call it on a batch of observations, or else on one at a time.
        masked: Keep it to the allowed actions, or else let a masked action idle.
        frozen: Take the wrappers' running statistics as they stand.
    """

    deterministic: bool | None = None
    returns: str | None = None
    batched: bool | None = None
    masked: bool | None = None
    frozen: bool = False

    def __post_init__(self) -> None:
        if self.returns is not None:
            checks.choice("returns", self.returns, RETURNS)
        for name in ("batched", "masked"):
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_ | None):
                raise ValueError(f"{name} must be True, False or None, got {value!r}")


class Unreadable(ValueError):
    """An agent, called in one way, has raised or has returned something that is no answer."""


class Actor:
    """An agent under one calling convention.

    Attributes:
        name: For messages.
        batched: Whether it is called on a batch, or on one observation at a time.
        module: The torch module that the agent is, or is a method of.
        declares_batch: Whether agents of its kind take batches, of any size.
        takes_masks: Whether it needs the stack's action masks.
        masks_mattered: Whether masks that nobody asked for have changed one of its choices.
        is_coarse: Whether it computes in under 32 bits, so that a batch may round otherwise.
    """

    declares_batch = False
    takes_masks = False
    masks_mattered = False

    def __init__(
        self, agent: Agent, env: Layer, convention: CallingConvention, batched: bool
    ) -> None:
        self.agent = agent
        self.convention = convention
        self.batched = batched
        self.name = getattr(agent, "__name__", type(agent).__name__)
        self.module = torch_module_of(agent)
        self.space = layers.action_space_of(env)
        self.is_discrete = isinstance(self.space, gym.spaces.Discrete)
        self._gave_probabilities = False
        parameters = () if self.module is None else self.module.parameters()
        self.is_coarse = any(map(nests.is_short_float, parameters))

    @property
    def read_as(self) -> str:
        """One sentence: how the agent was called, and what was done with its answer."""
        return f"{self.name} was called on {self._given}, and {self._meaning}."

    def answers(self, inputs: Inputs) -> Floats:
        """One answer for each observation."""
        if self.batched:
            return self._answer(inputs)
        return np.vstack([self._answer(row) for row in inputs.rows()])

    def begin_run(self) -> None:
        """Forget the last real run."""

    def act(self, driver: StackDriver, rng: np.random.Generator) -> Nest:
        """The next actions in a real run."""
        return sample(self.space, self.answers(driver.inputs()), rng)

    def _answer(self, inputs: Inputs) -> Floats:
        """The answers from one call. Unless it is `batched`, there is one observation."""
        raise NotImplementedError

    @property
    def _given(self) -> str:
        return "a batch of observations" if self.batched else "one observation at a time"

    @property
    def _meaning(self) -> str:
        if not self._gave_probabilities:
            return "its answer was taken as the action"
        if self.convention.deterministic:
            return "the likeliest action was taken from the probabilities that it gave"
        return "its answer was taken as the probability of each action"

    def _argument(self, rows: Sequence[Nest]) -> Nest:
        """Observations or masks, in the form that the agent is given."""
        return nests.stacked(rows) if self.batched else rows[0]

    def _call(self, function: Callable[..., Nest], argument: Nest, **keywords: object) -> Nest:
        try:
            output = function(argument, **keywords)
        except Exception as error:
            given = "a batch" if self.batched else "one observation"
            raise Unreadable(f"given {given}, {self.name} raised {one_line(error)}") from error
        if not isinstance(output, SCALARS):
            self.is_coarse |= nests.is_short_float(output)
        return output

    def _read_actions(self, output: Nest, count: int) -> Floats:
        """The answers in an output that holds actions, or their probabilities."""
        actions = output
        if not (self.batched or self.is_discrete):
            actions = nests.map_leaves(lambda leaf: [leaf], output)
        # A network's output may look like probabilities by chance, so it is never taken for them.
        answers = answers_of(self.space, actions, count, vectors=self.module is None)
        if answers is None:
            each = f" for each of the {count} observations in a batch" if self.batched else ""
            raise Unreadable(
                f"{self.name} must return {describe_answers(self.space)}{each}, got "
                f"{reprlib.repr(output)}. If it returns a number for each action, say what they "
                "are, with returns='logits', 'values' or 'probabilities'"
            )
        if self.is_discrete and (answers % 1).any():
            self._gave_probabilities = True
            if self.convention.deterministic:
                return likeliest(answers)
        return answers

    def _refuse_masks(self) -> None:
        """For an agent that can neither be given masks, nor have its choice narrowed by them."""
        if self.convention.masked:
            raise ValueError(
                f"masked=True needs a choice to narrow, and {self.name} takes no action_masks and "
                "gives only its action; pass a function or a network that scores each action, "
                "with returns='logits', 'values' or 'probabilities'"
            )


class FunctionActor(Actor):
    """A function that returns actions, or their probabilities."""

    def __init__(
        self, agent: Agent, env: Layer, convention: CallingConvention, batched: bool
    ) -> None:
        super().__init__(agent, env, convention, batched)
        self._refuse_masks()
        self._idles_or_updates = self.space == IDLE_OR_UPDATE

    def probabilities(self, observation: Nest) -> Sequence[float]:
        """The probability of each action at one observation. This is the quick way to ask once."""
        action = self._call(self.agent, observation)
        if self._idles_or_updates and isinstance(action, SCALARS):
            p_update = float(action)
            if p_update in (0, 1):
                return 1 - p_update, p_update
            if 0 < p_update < 1 and not self.convention.deterministic:
                self._gave_probabilities = True
                return 1 - p_update, p_update
        return list(self._read_actions(action, 1)[0].tolist())

    def _answer(self, inputs: Inputs) -> Floats:
        try:
            output = self._call(self.agent, self._argument(inputs.observations))
            return self._read_actions(output, len(inputs.observations))
        except Unreadable as error:
            if self.module is None:
                raise
            raise Unreadable(
                f"say what {self.name} returns, with returns= one of {', '.join(RETURNS)}"
            ) from error


class NetworkActor(Actor):
    """A torch module or a function, whose output is what `returns` says."""

    declares_batch = True

    def __init__(
        self, agent: Agent, env: Layer, convention: CallingConvention, batched: bool
    ) -> None:
        super().__init__(agent, env, convention, batched)
        self.returns = convention.returns
        self._function = agent if callable(agent) else agent.predict
        if self.returns == "actions":
            self._refuse_masks()
            return
        if not self.is_discrete:
            raise ValueError(f"returns={self.returns!r} needs discrete actions, got {self.space}")

        self.takes_masks = convention.masked is None or bool(convention.masked)
        self._takes_best = convention.deterministic
        if self._takes_best is None:
            self._takes_best = self.returns != "probabilities"
        if self.returns == "values" and not self._takes_best:
            raise ValueError("values give no distribution, so deterministic must be True")

    @property
    def _meaning(self) -> str:
        if self.returns == "actions":
            return super()._meaning
        actions = "the allowed actions" if self.takes_masks else "all actions, masked or not,"
        choice = f"the best of {actions} was taken"
        if not self._takes_best:
            choice = f"their distribution over {actions} was scored"
        return f"its outputs were read as {self.returns}: {choice}"

    def _answer(self, inputs: Inputs) -> Floats:
        count = len(inputs.observations)
        output = self._call(self._forward, self._argument(inputs.observations))
        if self.returns == "actions":
            return self._read_actions(output, count)

        scores = self._checked_scores(output, count)
        any_action = np.ones(scores.shape, np.bool_)
        if not self.takes_masks:
            return self._choose(scores, any_action)
        allowed = np.array(inputs.masks, np.bool_)
        if allowed.shape != scores.shape:
            raise ValueError(
                f"the environment has {self.space}, and masks for {allowed[0].size} actions; "
                "mend its action_masks, or pass masked=False"
            )
        answers = self._choose(scores, allowed)
        if self.convention.masked is None and not self.masks_mattered:
            has_choice = allowed.sum(axis=1) > 1
            changes = abs(answers - self._choose(scores, any_action))[has_choice]
            self.masks_mattered = bool((changes > 1e-9).any())
        return answers

    def _choose(self, scores: Floats, allowed: Bools) -> Floats:
        """The probability of each action, among those allowed."""
        if self.returns == "probabilities" and not self._takes_best:
            kept = scores * allowed
            kept = np.where(kept.any(axis=1, keepdims=True), kept, allowed)
            return np.asarray(kept / kept.sum(axis=1, keepdims=True))
        finite = np.nan_to_num(scores, neginf=-1e300, posinf=1e300)
        masked = np.where(allowed, finite, -np.inf)
        if self._takes_best:
            return likeliest(masked)
        from scipy.special import softmax  # it is slow to import

        return np.asarray(softmax(masked, axis=1))

    def _forward(self, observations: Nest) -> Nest:
        if self.module is not None:
            self.module.eval()
            observations = nests.map_leaves(partial(_as_input_of, self.module), observations)
        if "torch" not in sys.modules:
            return self._function(observations)
        with sys.modules["torch"].no_grad():
            return self._function(observations)

    def _checked_scores(self, output: Nest, count: int) -> Floats:
        """The network's number for each observation and action."""
        n_actions = gym.spaces.flatdim(self.space)
        shape = (count, n_actions) if self.batched else (n_actions,)
        scores = nests.as_floats(output)
        # A pair such as (logits, value) may have the right shape by chance.
        is_pair = isinstance(output, tuple) and not all(isinstance(x, SCALARS) for x in output)
        if scores is None or scores.shape != shape or is_pair:
            got = type(output).__name__
            if scores is not None and not is_pair:
                got += f" {scores.shape}"
            each = "observation and action" if self.batched else "action"
            raise Unreadable(
                f"{self.name} must return {self.returns} of shape {shape}, one for each {each}, "
                f"got {got}"
            )
        scores = scores.reshape(count, n_actions)
        is_wrong = np.isnan(scores).any(axis=1)
        if self.returns == "probabilities":
            is_wrong |= (scores < 0).any(axis=1)
            is_wrong |= ~sums_to_one(scores, 1e-4)
        if is_wrong.any():
            raise Unreadable(f"{self.name} must return {self.returns}, got {scores[is_wrong][0]}")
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


def answers_of(space: Space, actions: Nest, count: int, *, vectors: bool) -> Floats | None:
    """The answers that a batch of `count` actions stands for, or None if it is no such batch."""
    try:
        if isinstance(space, gym.spaces.Discrete):
            return discrete_answers(space, nests.as_array(actions), count, vectors)
        batch = nests.map_leaves(nests.as_array, actions)
        if space.shape is not None:
            batch = batch.reshape(count, *space.shape)
        rows = [gym.spaces.flatten(space, nests.row(batch, i)) for i in range(count)]
        return np.array(rows, np.float64)
    except (TypeError, ValueError, LookupError):
        return None


def actions_of(space: Space, answers: Floats) -> Nest:
    """The batch of actions that some answers stand for."""
    return nests.stacked([gym.spaces.unflatten(space, answer) for answer in answers])


def sample(space: Space, answers: Floats, rng: np.random.Generator) -> Nest:
    """A batch of actions, drawn from the answers where those are probabilities."""
    if not isinstance(space, gym.spaces.Discrete):
        return actions_of(space, answers)
    return space.start + draw_actions(answers, rng)
