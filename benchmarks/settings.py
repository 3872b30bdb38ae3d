"""Built-in settings that are hard for a planner: scarce tokens, lossy channels, slow sources."""

import gymnasium as gym
import numpy as np

import token_envs  # noqa: F401  (registers the ids)

AOII, AOI, VAOI, TWO_RATE = "TokenAoII-v0", "TokenAoI-v0", "TokenVAoI-v0", "TokenTwoRateAoI-v0"


def random_setting(seed, most=100_000):
    """An id and its parameters, with up to `most` states."""
    draw = np.random.default_rng(seed)

    def between(low, high):
        return float(f"{np.exp(draw.uniform(np.log(low), np.log(high))):.3g}")

    env_id, refill = [AOII, AOI, VAOI, TWO_RATE][seed % 4], ["random", "steady"][seed // 4 % 2]
    while True:
        own = {"alpha": between(0.002, 0.9), "p_s": between(0.05, 1)}
        if env_id == AOII:
            own["p_r"] = round(1 - between(0.001, 0.7), 6)
        elif env_id == VAOI:
            own["p_g"] = between(0.02, 1)
        elif env_id == TWO_RATE:
            own = {"alpha_min": own["alpha"], "alpha_max": between(0.002, 0.9)}
            own["q"] = between(0.01, 0.99)
        own |= {"b_max": round(between(1, 500)), "delta_max": round(between(5, 500))}
        own["refill"] = refill
        if most / 30 <= gym.make(env_id, **own).unwrapped.layout.size <= most:
            return env_id, own
