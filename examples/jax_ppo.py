"""Masked PPO, compiled whole, on 32 seeds at once. It plots every seed's exact gap.

Needs the `jax` extra. It writes jax_ppo.png in the current folder.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries import optimizers
from matplotlib.figure import Figure

from token_agents.jax import oracle
from token_envs.jax import make


@dataclass(frozen=True)
class Settings:
    env_id: str = "TokenAoII-v0"
    seeds: int = 32
    checkpoints: int = 25
    updates_per_checkpoint: int = 10
    copies: int = 100
    rollout: int = 40
    epochs: int = 2
    minibatches: int = 4
    width: int = 16
    learning_rate: float = 0.01
    discount: float = 0.999
    gae_lambda: float = 0.8
    clip: float = 0.2
    entropy: float = 0.02
    reward_scale: float = 0.01

    @property
    def updates(self):
        return self.checkpoints * self.updates_per_checkpoint

    @property
    def steps(self):
        """Of each seed."""
        return self.updates * self.copies * self.rollout


class Batch(NamedTuple):
    """Each array is by slot and copy."""

    observations: jax.Array
    masks: jax.Array
    actions: jax.Array
    log_probabilities: jax.Array
    advantages: jax.Array
    targets: jax.Array


def new_network(key, sizes):
    layers = []
    for layer_key, (inputs, outputs) in zip(jax.random.split(key, 3), pairwise(sizes), strict=True):
        weights = jax.random.normal(layer_key, (inputs, outputs)) / np.sqrt(2 * inputs)
        layers.append((weights, jnp.zeros(outputs)))
    return layers


def forward(network, observations):
    hidden = 4 * observations - 2
    for weights, bias in network[:-1]:
        hidden = jax.nn.relu(hidden @ weights + bias)
    weights, bias = network[-1]
    return hidden @ weights + bias


def log_policy(actor, observations, masks):
    return jax.nn.log_softmax(jnp.where(masks, forward(actor, observations), -1e9))


def of_actions(by_action, actions):
    return (by_action * jax.nn.one_hot(actions, by_action.shape[-1])).sum(axis=-1)


def collect(settings, env, params, networks, states, key):
    """Run the copies for one rollout, and estimate the advantages."""
    actor, critic = networks

    def one_slot(states, key):
        action_key, step_key = jax.random.split(key)
        observations = env.get_obs(states, params)
        masks = env.action_mask(states, params)
        logs = log_policy(actor, observations, masks)
        actions = jax.random.categorical(action_key, logs)
        keys = jax.random.split(step_key, settings.copies)
        _, states, rewards, *_ = jax.vmap(env.step, (0, 0, 0, None))(keys, states, actions, params)
        return states, (observations, masks, actions, of_actions(logs, actions), rewards)

    states, slots = jax.lax.scan(one_slot, states, jax.random.split(key, settings.rollout))
    observations, masks, actions, log_probabilities, rewards = slots

    # Centred rewards keep the values small although the discount is close to 1.
    rewards = settings.reward_scale * (rewards - rewards.mean())
    visited = jnp.concatenate([observations, env.get_obs(states, params)[None]])
    values = forward(critic, visited)[..., 0]
    errors = rewards + settings.discount * values[1:] - values[:-1]

    def one_slot_back(later, error):
        advantage = error + settings.discount * settings.gae_lambda * later
        return advantage, advantage

    _, advantages = jax.lax.scan(one_slot_back, jnp.zeros(settings.copies), errors, reverse=True)
    targets = advantages + values[:-1]
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    return states, Batch(observations, masks, actions, log_probabilities, advantages, targets)


def loss(networks, batch, settings, entropy_weight):
    actor, critic = networks
    logs = log_policy(actor, batch.observations, batch.masks)
    ratios = jnp.exp(of_actions(logs, batch.actions) - batch.log_probabilities)
    clipped = ratios.clip(1 - settings.clip, 1 + settings.clip)
    surrogate = jnp.minimum(ratios * batch.advantages, clipped * batch.advantages)
    entropy = -(jnp.exp(logs) * logs).sum(axis=-1)
    value_errors = forward(critic, batch.observations)[..., 0] - batch.targets
    return (value_errors**2 / 2 - surrogate - entropy_weight * entropy).mean()


def train(settings, env, params, exact, key):
    """One seed's exact gap at each checkpoint. The oracle only watches."""
    n_gradient_steps = settings.updates * settings.epochs * settings.minibatches

    def share_left(step):
        return 1 - step / n_gradient_steps

    start, apply, networks_of = optimizers.adam(
        lambda step: settings.learning_rate * share_left(step), eps=1e-5
    )

    def gradient_step(learner, minibatch):
        step, optimiser = learner
        entropy_weight = settings.entropy * share_left(step)
        gradient = jax.grad(loss)(networks_of(optimiser), minibatch, settings, entropy_weight)
        return (step + 1, apply(step, gradient, optimiser)), None

    def by_minibatch(array):
        """The copies are independent, so each minibatch takes some of them, with no shuffle."""
        return array.swapaxes(0, 1).reshape(settings.minibatches, -1, *array.shape[2:])

    def update(run, key):
        learner, states = run
        _, optimiser = learner
        states, batch = collect(settings, env, params, networks_of(optimiser), states, key)
        minibatches = jax.tree.map(by_minibatch, batch)

        def epoch(learner, _):
            return jax.lax.scan(gradient_step, learner, minibatches)

        learner, _ = jax.lax.scan(epoch, learner, length=settings.epochs)
        return (learner, states), None

    def checkpoint(run, key):
        run, _ = jax.lax.scan(update, run, jax.random.split(key, settings.updates_per_checkpoint))
        (_, optimiser), _ = run
        actor, _ = networks_of(optimiser)
        probabilities = jnp.exp(log_policy(actor, exact.observations, exact.masks))
        return run, exact.gap(probabilities)

    actor_key, critic_key, reset_key, run_key = jax.random.split(key, 4)
    hidden_sizes = exact.observations.shape[1], settings.width, settings.width
    actor = new_network(actor_key, (*hidden_sizes, env.num_actions))
    critic = new_network(critic_key, (*hidden_sizes, 1))
    reset_keys = jax.random.split(reset_key, settings.copies)
    _, states = jax.vmap(env.reset, (0, None))(reset_keys, params)
    run = (0, start((actor, critic))), states
    _, gaps = jax.lax.scan(checkpoint, run, jax.random.split(run_key, settings.checkpoints))
    return gaps


def trainer(settings):
    """A compiled function from keys to gaps, by seed and checkpoint."""
    # The objective is a long-run average, so there is no time limit.
    env, params = make(settings.env_id, observation="scaled", max_episode_steps=-1)
    return jax.jit(jax.vmap(partial(train, settings, env, params, oracle(env))))


def main(settings):
    print(f"Training {settings.seeds} seeds for {settings.steps:,} steps each.", flush=True)
    keys = jax.vmap(jax.random.key)(jnp.arange(settings.seeds))
    gaps = np.asarray(trainer(settings)(keys))
    final = gaps[:, -1]
    print(f"Exact gap: median {np.median(final):.2%}, from {final.min():.2%} to {final.max():.2%}")

    steps = np.linspace(0, settings.steps, settings.checkpoints + 1)[1:]
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(steps, 100 * gaps.T, color="0.7", linewidth=0.7)
    axes.plot(steps, 100 * np.median(gaps, axis=0), linewidth=2, label="median")
    axes.set(xlabel="steps", ylabel="exact gap (%)", yscale="log", title=settings.env_id)
    axes.legend()
    figure.savefig("jax_ppo.png")


if __name__ == "__main__":
    main(Settings())
