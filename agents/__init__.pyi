# The public names. Whatever is listed here is promised for good.
from .api import baseline as baseline
from .api import evaluate as evaluate
from .api import explain as explain
from .api import simulate as simulate
from .api import solve as solve
from .api import train as train
from .benchmarking.results import BenchmarkResults as BenchmarkResults
from .benchmarking.runner import benchmark as benchmark
from .experiments.comparison import compare as compare
from .experiments.sweeping import sweep as sweep
from .fleets.planning.relaxed import solve_relaxed as solve_relaxed
from .fleets.planning.whittle import whittle_indices as whittle_indices
from .fleets.policies import FleetPolicy as FleetPolicy
from .planning.constrained.sizing import smallest_bucket as smallest_bucket
from .planning.constrained.solver import solve_constrained as solve_constrained
from .planning.errors import SolverError as SolverError
from .planning.exports import to_matrices as to_matrices
from .planning.exports import write_storm as write_storm
from .policies.policy import Policy as Policy
from .regret import RecordRegret as RecordRegret
from .sensors.firmware.c_export import export_c as export_c
from .sensors.firmware.esphome import export_esphome as export_esphome
from .sensors.logs.reading import read_log as read_log
from .sensors.rules.fitted.fitting import fit as fit
from .sensors.rules.tuned.rule import SendingRule as SendingRule
from .sensors.rules.tuned.tuning import tune as tune

__version__: str
