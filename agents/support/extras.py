"""Optional dependencies, and how to get them."""

from importlib.util import find_spec

MODULES = {
    "ppo": ("stable_baselines3", "sb3_contrib", "torch"),
    "jax": ("jax",),
    "cluster": ("distributed",),
    "logs": ("pandas", "charset_normalizer"),
}


def advice(extra: str, *more: str) -> str | None:
    """The way to install `extra`, or None if it is installed, with any `more` modules."""
    missing = [module for module in (*MODULES[extra], *more) if find_spec(module) is None]
    if not missing:
        return None
    return (
        f"{missing[0]} is not installed; add the '{extra}' extra by running "
        f'pip install ".[{extra}]" in a clone of token-envs'
    )


def require(extra: str, *more: str) -> None:
    """Raise, with that advice, unless `extra` is installed."""
    message = advice(extra, *more)
    if message:
        raise ModuleNotFoundError(message)
