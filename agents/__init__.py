"""Oracles, baselines and learners for the environments of `token_envs`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .benchmarking.results import BenchmarkResults
    from .benchmarking.runner import benchmark
    from .experiments.comparison import compare
    from .learning import train
    from .planning.constrained.sizing import smallest_bucket
    from .planning.constrained.solver import solve_constrained
    from .planning.exports import to_matrices, write_storm
    from .planning.solver import solve
    from .policies.baselines import baseline
    from .policies.policy import Policy
    from .regret import RecordRegret
    from .scoring.evaluation import evaluate
    from .scoring.simulation import simulate
    from .sensors.firmware.c_export import export_c
    from .sensors.logs.reading import read_log
    from .sensors.rules.fitting import fit
    from .support.limits import SolverError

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
    "Policy": "policies.policy",
    "RecordRegret": "regret",
    "SolverError": "support.limits",
    "baseline": "policies.baselines",
    "benchmark": "benchmarking.runner",
    "compare": "experiments.comparison",
    "evaluate": "scoring.evaluation",
    "export_c": "sensors.firmware.c_export",
    "fit": "sensors.rules.fitting",
    "read_log": "sensors.logs.reading",
    "simulate": "scoring.simulation",
    "smallest_bucket": "planning.constrained.sizing",
    "solve": "planning.solver",
    "solve_constrained": "planning.constrained.solver",
    "to_matrices": "planning.exports",
    "train": "learning",
    "write_storm": "planning.exports",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
