"""Draw a table, wrappers, a kind of environment and a way of writing the agent.

The score is the table's own, or a ValueError. An ordinary set-up is never refused.
"""

from collections import defaultdict
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv
from hypothesis import event, given, settings
from hypothesis import strategies as st
from references import AOII, POWER
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from token_agents import Controller, Policy, evaluate
from token_agents.sb3 import VecEnvAdapter

SYSTEMS = {
    AOII: {"alpha": 0.3, "b_max": 2, "delta_max": 4},
    POWER: {"b_max": 3, "delta_max": 3},
}
KINDS = {
    "single": lambda make: make(),
    "batch of one": lambda make: SyncVectorEnv([make]),
    "batch of two": lambda make: SyncVectorEnv([make] * 2),
    "batch of three": lambda make: SyncVectorEnv([make] * 3),
    "VecEnv of one": lambda make: DummyVecEnv([make]),
    "VecEnv of two": lambda make: DummyVecEnv([make] * 2),
    "adapter of three": lambda make: VecEnvAdapter(SyncVectorEnv([make] * 3)),
}
VIEWS = {
    "halved": lambda o: np.float32(o / 2),
    "mirrored": lambda o: o[::-1].copy(),
    "padded": lambda o: np.append(o, 1).astype(o.dtype),
}
WRAPPERS = [*VIEWS, "rotated", "reversed", "rotated by age", "monitor", "rewards"]


@dataclass
class Setup:
    """An environment, and what a table means in the terms that its agent knows."""

    env: object
    n_copies: int  # 0 for a single environment
    observations: np.ndarray  # by state
    scores: np.ndarray  # by state and outer action
    masks: np.ndarray  # likewise

    def state(self, observation):
        return int(abs(self.observations - observation).sum(axis=-1).argmin())

    def states(self, batch):
        return [self.state(row) for row in batch]

    @property
    def actions(self):
        return np.where(self.masks, self.scores, -np.inf).argmax(axis=1)


class RotatedByAge(gym.ActionWrapper):
    def action(self, action):
        base = self.unwrapped
        age = base.model.system.ages[base.position[-1]]
        return (action + age) % self.action_space.n


def build(env_id, names, kind, scores):
    layout = gym.make(env_id, **SYSTEMS[env_id]).unwrapped.layout
    n_actions = len(layout.actions)
    observations = layout.observations()
    ages = observations[:, list(layout.fields).index(layout.age)]
    routes = np.tile(np.arange(n_actions), (layout.size, 1))  # from outer to inner action
    steps = []
    for name in names:
        if name in VIEWS:
            observations = np.array([VIEWS[name](row) for row in observations])
            space = gym.spaces.Box(0, 99, observations.shape[1:], observations.dtype)
            steps.append((wrappers.TransformObservation, VIEWS[name], space))
        elif name == "rotated by age":
            shifted = (np.arange(n_actions) + ages[:, None]) % n_actions
            routes = np.take_along_axis(routes, shifted, axis=1)
            steps.append((RotatedByAge,))
        elif name in ("rotated", "reversed"):
            order = np.roll(range(n_actions), 1) if name == "rotated" else np.flip(range(n_actions))
            routes = routes[:, order]
            steps.append((wrappers.TransformAction, order.item, None))
        else:
            steps.append((Monitor if name == "monitor" else wrappers.NormalizeReward,))

    def make():
        env = gym.make(env_id, **SYSTEMS[env_id])
        for wrapper, *arguments in steps:
            env = wrapper(env, *arguments)
        return env

    env = KINDS[kind](make)
    masks = layout.masks.reshape(-1, n_actions)
    outer = [np.take_along_axis(table, routes, axis=1) for table in (scores, masks)]
    return Setup(env, getattr(env, "num_envs", 0), observations, *outer)


def keyed_by_text(setup, as_batch):
    """A table that has an answer for any input, and so for a wrong reading too."""
    table = defaultdict(int)
    for observation, action in zip(setup.observations, setup.actions, strict=True):
        table[str(observation[None] if as_batch else observation)] = action
    return (lambda batch: [table[str(batch)]]) if as_batch else (lambda o: table[str(o)])


def model(predict):
    return type("Model", (), {"predict": staticmethod(predict)})()


def masked_model(setup):
    def predict(batch, deterministic=True, action_masks=None):
        scores = setup.scores[setup.states(batch)]
        return np.where(action_masks, scores, -np.inf).argmax(axis=1), None

    return model(predict)


def network(setup):
    class Nearest(torch.nn.Module):
        def forward(self, batch):
            distances = torch.cdist(batch, torch.tensor(setup.observations, dtype=batch.dtype))
            return torch.tensor(setup.scores)[distances.argmin(dim=1)]

    return Nearest()


def indexed(setup):
    """As `observation[1] >= 8` is, it is written for one observation, and runs on some batches."""
    unit = setup.observations[setup.observations > 0].min()
    keys = np.rint(setup.observations / unit).astype(int)
    table = np.zeros((keys.max() + 1,) * keys.shape[1], np.int64)
    table[tuple(keys.T)] = setup.actions
    return lambda o: table[tuple(np.rint(o[k] / unit).astype(int) for k in range(table.ndim))]


# Each way gives the agent and the arguments that its kind needs.
WAYS = {
    "function": lambda s: (lambda o: s.actions[s.state(o)], {}),
    "indexing function": lambda s: (indexed(s), {}),
    "text keys": lambda s: (keyed_by_text(s, as_batch=False), {}),
    "batch function": lambda s: (lambda b: s.actions[s.states(b)], {}),
    "first row": lambda s: (lambda b: [s.actions[s.state(b[0])]], {}),
    "text keys of the batch": lambda s: (keyed_by_text(s, as_batch=True), {}),
    "batched actions": lambda s: (lambda b: s.actions[s.states(b)], {"returns": "actions"}),
    "values": lambda s: (lambda b: s.scores[s.states(b)], {"returns": "values", "masked": True}),
    "values of one": lambda s: (
        lambda o: s.scores[s.state(o)],
        {"returns": "values", "masked": True},
    ),
    "likeliest": lambda s: (
        lambda b: torch.tensor(s.scores[s.states(b)]).softmax(-1),
        {"returns": "probabilities", "deterministic": True, "masked": True},
    ),
    "module": lambda s: (network(s), {"returns": "logits", "masked": True}),
    "predict": lambda s: (model(lambda b: (s.actions[s.states(b)], None)), {}),
    "predict, actions alone": lambda s: (model(lambda b: s.actions[s.states(b)]), {}),
    "predict, with values": lambda s: (
        model(lambda b: (s.actions[s.states(b)], s.scores[s.states(b)].max(axis=1))),
        {},
    ),
    "predict, of one": lambda s: (model(lambda o: s.actions[s.state(o)]), {}),
    "predict, with masks": lambda s: (masked_model(s), {}),
    "controller": lambda s: (
        Controller(lambda odd, o: (s.actions[s.state(o)], not odd), False),
        {},
    ),
}
TAKE_THE_BATCH = ("batch function", "first row", "text keys of the batch")
NEED_ONE_COPY = ("first row", "text keys of the batch")
# These two have an answer for any input, so nothing shows which input they were written for.
ANSWER_ANYTHING = ("text keys", "text keys of the batch")

SETUPS = (
    st.sampled_from(list(SYSTEMS)),
    st.lists(st.sampled_from(WRAPPERS), max_size=3),
    st.sampled_from(list(KINDS)),
    st.sampled_from(list(WAYS)),
    st.integers(0, 999),
)


def check(env_id, names, kind, way, seed):
    """Return whether the set-up was refused, or None if the agent could not run in it at all."""
    plain = gym.make(env_id, **SYSTEMS[env_id])
    layout = plain.unwrapped.layout
    scores = np.random.default_rng(seed).normal(size=(layout.size, len(layout.actions)))
    actions = np.where(layout.masks.reshape(scores.shape), scores, -np.inf).argmax(axis=1)
    truth = pytest.approx(evaluate(plain, Policy(layout, actions)).cost, rel=1e-9)

    setup = build(env_id, names, kind, scores)
    if (way in TAKE_THE_BATCH and not setup.n_copies) or (
        way in NEED_ONE_COPY and setup.n_copies > 1
    ):
        return None
    agent, options = WAYS[way](setup)
    try:
        cost = evaluate(setup.env, agent, **options).cost
    except ValueError as error:
        refusal = str(error)
    else:
        assert cost == truth
        return False

    assert "batched=" in refusal
    assert setup.n_copies == 1
    assert way in (*ANSWER_ANYTHING, "first row"), refusal
    assert evaluate(setup.env, agent, batched=way in TAKE_THE_BATCH, **options).cost == truth
    return True


@pytest.mark.parametrize(("number", "way"), list(enumerate(WAYS)))
def test_a_score_is_the_tables_own_or_is_refused(number, way):
    """Each way is met, in a set-up in which it can run."""
    draw = np.random.default_rng(number)
    names = draw.choice(WRAPPERS, 2).tolist()
    for kind in draw.permutation(list(KINDS)).tolist():
        if check(list(SYSTEMS)[number % 2], names, kind, way, seed=number) is not None:
            return
    pytest.fail(f"{way} ran in no kind of environment")


@pytest.mark.slow
@settings(max_examples=500)
@given(*SETUPS)
def test_many_more_setups(env_id, names, kind, way, seed):
    event(f"refused: {check(env_id, names, kind, way, seed)}")
