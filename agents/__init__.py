"""Oracles, baselines and learners for the environments of `token_envs`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .baselines import baseline
    from .benchmarking.results import BenchmarkResults
    from .benchmarking.runner import benchmark
    from .deployment.c_export import export_c
    from .deployment.fitting import fit
    from .deployment.reading import read_log
    from .evaluation import evaluate
    from .experiments.comparison import compare
    from .exports import to_matrices, write_storm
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
    "export_c",
    "fit",
    "read_log",
    "simulate",
    "smallest_bucket",
    "solve",
    "solve_constrained",
    "to_matrices",
    "train",
    "write_storm",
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
    "export_c": "deployment.c_export",
    "fit": "deployment.fitting",
    "read_log": "deployment.reading",
    "simulate": "simulation",
    "smallest_bucket": "planning.sizing",
    "solve": "planning.solver",
    "solve_constrained": "planning.constrained",
    "to_matrices": "exports",
    "train": "learning",
    "write_storm": "exports",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
