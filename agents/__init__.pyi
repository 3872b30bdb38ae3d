# The public names. Whatever is listed here is promised for good.
from .api.exports import to_matrices as to_matrices
from .api.exports import write_storm as write_storm
from .api.scoring import baseline as baseline
from .api.scoring import evaluate as evaluate
from .api.scoring import explain as explain
from .api.scoring import simulate as simulate
from .api.solving import hardness as hardness
from .api.solving import smallest_bucket as smallest_bucket
from .api.solving import solve as solve
from .api.solving import solve_constrained as solve_constrained
from .api.solving import solve_relaxed as solve_relaxed
from .api.solving import solve_uncapped as solve_uncapped
from .api.solving import whittle_indices as whittle_indices
from .api.training import train as train
from .benchmarking.results import BenchmarkResults as BenchmarkResults
from .benchmarking.runner import benchmark as benchmark
from .experiments.comparison import compare as compare
from .experiments.sweeping import sweep as sweep
from .planning.errors import SolverError as SolverError
from .policies.controller import Controller as Controller
from .policies.fleets.schedules import FleetPolicy as FleetPolicy
from .policies.policy import Policy as Policy
from .regret import RecordRegret as RecordRegret
from .sensors.firmware.c_export import export_c as export_c
from .sensors.firmware.esphome import export_esphome as export_esphome
from .sensors.logs.reading import read_log as read_log
from .sensors.rules.fitted.fitting import fit as fit
from .sensors.rules.tuned.rule import SendingRule as SendingRule
from .sensors.rules.tuned.tuning import tune as tune

__version__: str
