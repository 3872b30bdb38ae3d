"""Oracles, baselines and learners for the environments of `token_envs`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .baselines import baseline
    from .benchmarking.results import BenchmarkResults
    from .benchmarking.runner import benchmark
    from .evaluation import evaluate
    from .experiments.comparison import compare
    from .learning import train
    from .limits import SolverError
    from .planning.constrained import solve_constrained
    from .planning.sizing import smallest_bucket
    from .planning.solver import solve
    from .policy import Policy
    from .regret import RecordRegret
    from .simulation import simulate

__all__ = [
    "BenchmarkResults",
    "Policy",
    "RecordRegret",
    "SolverError",
    "baseline",
    "benchmark",
    "compare",
    "evaluate",
    "simulate",
    "smallest_bucket",
    "solve",
    "solve_constrained",
    "train",
]

# Each name loads on first use, so that nobody waits for a library that they do not need.
_HOMES = {
    "BenchmarkResults": "benchmarking.results",
    "Policy": "policy",
    "RecordRegret": "regret",
    "SolverError": "limits",
    "baseline": "baselines",
    "benchmark": "benchmarking.runner",
    "compare": "experiments.comparison",
    "evaluate": "evaluation",
    "simulate": "simulation",
    "smallest_bucket": "planning.sizing",
    "solve": "planning.solver",
    "solve_constrained": "planning.constrained",
    "train": "learning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
