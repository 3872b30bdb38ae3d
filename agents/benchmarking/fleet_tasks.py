"""A fleet as a task of the benchmark."""

from collections.abc import Callable

from token_envs.fleets.model import Fleet

from ..adapters.agents.actors import CallingConvention
from ..adapters.types import EnvLike
from ..fleets.model import fleet_of
from ..fleets.planning.baselines import fleet_baseline
from ..fleets.planning.relaxed import relaxation
from ..fleets.scoring.judging import is_small, judge, reference_cost
from ..planning.solver import optimum_of
from ..support.caveats import Caveats
from ..support.files import Document
from .discovery import StackLog, can_skip_wrappers


def fleet_references(fleet: Fleet) -> tuple[Document, Caveats, Document]:
    """What the task's gaps are measured to, its caveats, and the greedy baseline's scores."""
    references: Document
    if is_small(fleet):
        references = {"optimum": reference_cost(fleet)}
        caveats = optimum_of(fleet).caveats
    else:
        references = {"optimum": None, "lower_bound": reference_cost(fleet)}
        caveats = relaxation(fleet).caveats
    return references, caveats, judge(fleet, fleet_baseline("greedy", fleet))._asdict()


def prepare_fleet_scores(
    log: StackLog, policy: object, declared: EnvLike | None, convention: CallingConvention
) -> Callable[[], Document]:
    """Find the environment that an agent's policy is meant for. The result scores it there."""
    known = log.known_stack(policy, declared, convention)
    if known is None:
        log.check_all_transparent()
    env = log.given if known is None else known.env
    if can_skip_wrappers(env, policy):
        env = fleet_of(env)
    return lambda: judge(env, policy, convention)._asdict() | {"overspend": 0.0}
