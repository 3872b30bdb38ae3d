"""Masked PPO in one file, to be read from top to bottom, that logs its exact gap. Needs torch."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

import token_envs  # noqa: F401  (registers the ids)
from token_agents import evaluate


@dataclass
class Settings:
    env_id: str = "TokenAoII-v0"
    seed: int = 0
    updates: int = 40
    copies: int = 256
    rollout: int = 32
    epochs: int = 2
    minibatches: int = 4
    learning_rate: float = 0.01
    discount: float = 0.999
    gae_lambda: float = 0.8
    clip: float = 0.2
    entropy: float = 0.02
    reward_scale: float = 0.01


def network(inputs, outputs):
    return nn.Sequential(
        nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, outputs)
    )


settings = Settings()
torch.manual_seed(settings.seed)
torch.set_num_threads(1)

# The objective is a long-run average, so there is no time limit and no episode ever ends.
envs = gym.make_vec(settings.env_id, settings.copies, observation="scaled", max_episode_steps=-1)
envs = gym.wrappers.vector.TransformObservation(envs, lambda seen: 4 * seen - 2)
fields = envs.single_observation_space.shape[0]
actor, critic = network(fields, 2), network(fields, 1)
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], eps=1e-5)


def choices(observations, masks):
    return Categorical(logits=actor(observations).masked_fill(~masks, -1e9))


observation, info = envs.reset(seed=settings.seed)
for update in range(1, settings.updates + 1):
    # Collect a rollout.
    steps = []
    with torch.no_grad():
        for _ in range(settings.rollout):
            seen, mask = torch.as_tensor(observation), torch.as_tensor(info["action_mask"] > 0)
            choice = choices(seen, mask)
            action = choice.sample()
            observation, reward, _, _, info = envs.step(action.numpy())
            steps.append(
                (seen, mask, action, choice.log_prob(action), torch.tensor(np.float32(reward)))
            )
        seen, masks, actions, old_logs, rewards = map(torch.stack, zip(*steps, strict=True))

        # Centred rewards keep the values small although the discount is close to 1.
        rewards = settings.reward_scale * (rewards - rewards.mean())
        values = critic(torch.cat([seen, torch.as_tensor(observation)[None]]))[..., 0]
        advantages = rewards + settings.discount * values[1:] - values[:-1]
        for t in reversed(range(settings.rollout - 1)):
            advantages[t] += settings.discount * settings.gae_lambda * advantages[t + 1]
        targets = advantages + values[:-1]
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)

    # Learn from it.
    optimiser.param_groups[0]["lr"] = settings.learning_rate * (1 - (update - 1) / settings.updates)
    data = [part.flatten(0, 1) for part in (seen, masks, actions, old_logs, advantages, targets)]
    for _ in range(settings.epochs):
        for rows in torch.randperm(len(data[0])).chunk(settings.minibatches):
            seen, mask, action, old_log, advantage, target = (part[rows] for part in data)
            choice = choices(seen, mask)
            ratio = (choice.log_prob(action) - old_log).exp()
            clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
            gain = torch.minimum(ratio * advantage, clipped * advantage)
            error = critic(seen)[:, 0] - target
            loss = (error**2 / 2 - gain - settings.entropy * choice.entropy()).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()

    # Score the actor through the wrappers that it trains on. They are left as they were.
    if update % 10 == 0:
        score = evaluate(envs, actor, returns="logits", masked=True)
        taken = update * settings.rollout * settings.copies
        print(f"{taken:>7,} steps: cost {score.cost:.4f}, exact gap {score.gap:.2%}")
