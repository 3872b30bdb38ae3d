"""Built-in settings that are hard for a planner: scarce tokens, lossy channels, slow sources."""

import gymnasium as gym
import numpy as np

import token_envs  # noqa: F401  (registers the ids)

AOII, AOI, VAOI, TWO_RATE = "TokenAoII-v0", "TokenAoI-v0", "TokenVAoI-v0", "TokenTwoRateAoI-v0"

# id, b_max, delta_max, refill, alpha, p_s, and the source's own parameter
_SCARCE = [
    (AOI, 200, 30, "random", 0.002, 0.3, {}),
    (AOI, 400, 30, "random", 0.002, 0.3, {}),
    (AOI, 300, 30, "random", 0.002, 0.8, {}),
    (AOI, 400, 30, "random", 0.002, 0.8, {}),
    (AOI, 400, 100, "random", 0.005, 0.1, {}),
    (AOII, 182, 345, "random", 0.0024, 0.0581, {"p_r": 0.9918}),
    (AOII, 400, 60, "random", 0.05, 0.3, {"p_r": 0.99}),
    (AOII, 10, 60, "steady", 0.0137, 0.1, {"p_r": 0.999}),
    (VAOI, 317, 39, "random", 0.00469, 0.232, {"p_g": 0.034}),
    (VAOI, 400, 60, "random", 0.002, 0.05, {"p_g": 0.05}),
    (VAOI, 6, 106, "steady", 0.0539, 0.0647, {"p_g": 0.119}),
    (VAOI, 4, 211, "steady", 0.0134, 0.0767, {"p_g": 0.054}),
    (VAOI, 2, 200, "steady", 0.0137, 0.1, {"p_g": 0.05}),
]
SCARCE = [
    (env_id, dict(zip(("b_max", "delta_max", "refill", "alpha", "p_s"), values, strict=True)) | own)
    for env_id, *values, own in _SCARCE
]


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
