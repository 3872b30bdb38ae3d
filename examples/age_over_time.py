"""Draw the age, the tokens and the updates of the optimal policy, slot by slot."""

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from token_agents import solve

SLOTS = 120

env = gym.make("token_envs:TokenAoI-v0", alpha=0.1, p_s=0.8, b_max=3)
policy = solve(env).policy

observations = []
actions = []
observation, _ = env.reset(seed=8)
for _ in range(SLOTS + 1):
    action = policy(observation)
    observations.append(observation)
    actions.append(action)
    observation, *_ = env.step(action)

tokens, ages = np.transpose(observations)
sent = np.flatnonzero(actions[:-1])
was_delivered = ages[sent + 1] == 1
delivered = sent[was_delivered]
lost = sent[~was_delivered]

figure = Figure((8.5, 2.9), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, height_ratios=[2.3, 1])
top.stairs(ages, color="#0072B2", linewidth=1.5, baseline=None)
top.plot(delivered + 0.5, ages[delivered] + 1.5, "v", color="#D55E00", label="update, delivered")
top.plot(lost + 0.5, ages[lost] + 1.5, "x", color="black", label="update, lost")
top.set(ylabel="age, in slots", ylim=(0, None))
bottom.stairs(tokens, color="#009E73", fill=True)
bottom.set(xlabel="time, in slots", ylabel="tokens", xlim=(0, SLOTS), yticks=range(4))
for axes in (top, bottom):
    axes.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper right", ncols=2, frameon=False)
figure.savefig("age_tokens_updates.png", dpi=130)
print(f"{sent.size} updates kept the mean age at {ages.mean():.1f} slots")
