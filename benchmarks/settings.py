"""Built-in settings that are hard for a planner: scarce tokens, lossy channels, slow sources."""

import gymnasium as gym
import numpy as np

import token_envs  # noqa: F401  (registers the ids)

AOII = "TokenAoII-v0"
AOI = "TokenAoI-v0"
VAOI = "TokenVAoI-v0"
TWO_RATE = "TokenTwoRateAoI-v0"


def setting(env_id, b_max, delta_max, refill, alpha, p_s, **source):
    """An id and its parameters."""
    bucket = {"b_max": b_max, "refill": refill, "alpha": alpha}
    return env_id, {**bucket, "delta_max": delta_max, "p_s": p_s, **source}


SCARCE = [
    setting(AOI, 200, 30, "random", 0.002, 0.3),
    setting(AOI, 400, 30, "random", 0.002, 0.3),
    setting(AOI, 300, 30, "random", 0.002, 0.8),
    setting(AOI, 400, 30, "random", 0.002, 0.8),
    setting(AOI, 400, 100, "random", 0.005, 0.1),
    setting(AOII, 182, 345, "random", 0.0024, 0.0581, p_r=0.9918),
    setting(AOII, 400, 60, "random", 0.05, 0.3, p_r=0.99),
    setting(AOII, 10, 60, "steady", 0.0137, 0.1, p_r=0.999),
    setting(VAOI, 317, 39, "random", 0.00469, 0.232, p_g=0.034),
    setting(VAOI, 400, 60, "random", 0.002, 0.05, p_g=0.05),
    setting(VAOI, 6, 106, "steady", 0.0539, 0.0647, p_g=0.119),
    setting(VAOI, 4, 211, "steady", 0.0134, 0.0767, p_g=0.054),
    setting(VAOI, 2, 200, "steady", 0.0137, 0.1, p_g=0.05),
]


# The two-rate system's defaults, and nine others across the paper's ranges.
TEN_RATES = [
    {"q": q, "alpha_min": alpha_min, "alpha_max": alpha_max}
    for q, alpha_min, alpha_max in [
        (0.2, 0.1, 0.5),
        (0.1, 0.1, 0.3),
        (0.3, 0.05, 0.2),
        (0.4, 0.2, 0.6),
        (0.5, 0.1, 0.5),
        (0.6, 0.15, 0.3),
        (0.8, 0.1, 0.5),
        (0.2, 0.05, 0.1),
        (0.2, 0.3, 0.8),
        (0.5, 0.25, 0.25),
    ]
]


def random_setting(seed, most_states=100_000):
    """An id and its parameters, with from a thirtieth of `most_states` up to that many."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        value = np.exp(rng.uniform(np.log(low), np.log(high)))
        return float(f"{value:.3g}")

    env_id = [AOII, AOI, VAOI, TWO_RATE][seed % 4]
    refill = ["random", "steady"][seed // 4 % 2]
    while True:
        alpha = log_uniform(0.002, 0.9)
        parameters = {"alpha": alpha, "p_s": log_uniform(0.05, 1)}
        if env_id == AOII:
            parameters["p_r"] = round(1 - log_uniform(0.001, 0.7), 6)
        elif env_id == VAOI:
            parameters["p_g"] = log_uniform(0.02, 1)
        elif env_id == TWO_RATE:
            parameters = {"alpha_min": alpha, "alpha_max": log_uniform(0.002, 0.9)}
            parameters["q"] = log_uniform(0.01, 0.99)
        parameters["b_max"] = round(log_uniform(1, 500))
        parameters["delta_max"] = round(log_uniform(5, 500))
        parameters["refill"] = refill
        states = gym.make(env_id, **parameters).unwrapped.layout.size
        if most_states / 30 <= states <= most_states:
            return env_id, parameters


def different_sensors(count=1000):
    """AoI sensors, of which no two are alike."""
    draws = np.random.default_rng(0).uniform((0.3, 0.1, 1), (1, 0.4, 3), (count, 3)).tolist()
    return [{"id": AOI, "p_s": p_s, "alpha": alpha, "weight": w} for p_s, alpha, w in draws]
