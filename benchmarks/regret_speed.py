"""Time what measures regret, each beside a peer in the same run.

The exit code is 1 if a target is missed. The learners' peer pins an older NumPy that it does not
need, so install it with `pip install --no-deps statisticalrl-learners`.
"""

import sys
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
from classics import river_swim
from sb3_contrib import RecurrentPPO
from settings import AOII, TWO_RATE
from statisticalrl_learners.MDPs_discrete.PSRL import PSRL
from statisticalrl_learners.MDPs_discrete.UCRL2 import UCRL2
from timing import timed

from token_agents import RecordRegret, simulate, train

STEPS = 100_000
SEEDS = range(10)
PEERS = {"psrl": PSRL, "ucrl2": UCRL2}
ROUNDS = 200


def run_peer(name, env, seed):
    np.random.seed(seed)  # noqa: NPY002 (the peer draws from this)
    learner = PEERS[name](env.unwrapped.layout.size, env.action_space.n, 0.05)
    (state,), _ = env.reset(seed=seed)
    learner.reset(state)
    for _ in range(STEPS):
        action = learner.play(state)
        (next_state,), reward, *_ = env.step(action)
        learner.update(state, action, reward, next_state)
        state = next_state


def run_ours(name, env, seed):
    train(name, env, STEPS, seed)


def regrets_of(run, name):
    envs = [RecordRegret(river_swim()) for _ in SEEDS]
    for env, seed in zip(envs, SEEDS, strict=True):
        run(name, env, seed)
    return np.percentile([env.expected_regret for env in envs], [0, 50, 100])


def learners():
    for name in PEERS:
        ours, peer = regrets_of(run_ours, name), regrets_of(run_peer, name)
        text = f"{name}, least, median and most regret: {ours.round()} against {peer.round()}"
        yield text, peer[0] <= ours[1] <= peer[2]
        ours, peer = (timed(partial(run, name, river_swim(), 0), 5) for run in (run_ours, run_peer))
        ratio = peer.seconds / ours.seconds
        yield f"{name}: {ratio:.0f} times the peer's steps per second", ratio >= 5


def stepping(env, actions):
    env.reset(seed=0)
    return timed(lambda: [env.step(action) and None for action in actions]).seconds


def recording():
    for env_id, b_max in ((AOII, 5), (TWO_RATE, 5), (AOII, None)):
        for copies in (None, 8, 256, 4096):
            make = gym.make if copies is None else partial(gym.make_vec, num_envs=copies)
            bare, recorded = make(env_id, b_max=b_max), RecordRegret(make(env_id, b_max=b_max))
            actions = np.random.default_rng(0).integers(2, size=(200, copies or 1))
            actions = actions.ravel().tolist() if copies is None else actions
            times = [[stepping(env, actions) for env in (recorded, bare)] for _ in range(ROUNDS)]
            ratio = np.divide(*np.min(times, axis=0))
            text = f"RecordRegret on {env_id}, b_max={b_max}, copies={copies}: {ratio:.2f} times"
            yield text, ratio <= 1.5


def recurrent():
    env = gym.make(AOII, observation="scaled")
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0)
    simulate(env, model, slots=10, runs=2)
    one_by_one = timed(partial(simulate, env, model, 2000, 2, batched=False)).seconds / 4000
    together = timed(partial(simulate, env, model, 2000, 200)).seconds
    ratio = one_by_one * 400_000 / together
    yield (
        f"RecurrentPPO: 400,000 slots in {together:.1f} s, {ratio:.0f} times as fast",
        ratio >= 100,
    )


def main():
    warnings.simplefilter("ignore")
    all_met = True
    for part in (recording, recurrent, learners):
        for text, is_met in part():
            all_met &= is_met
            print(f"{text} ({'met' if is_met else 'MISSED'})", flush=True)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
