"""A fleet as a task of the benchmark."""

from collections.abc import Callable

from token_envs.fleets.model import Fleet

from ..adapters import EnvLike, Reading, StackLog, can_skip_wrappers
from ..support.files import Document
from .model import fleet_of
from .planning.baselines import fleet_baseline
from .scoring.judging import is_small, judge, reference_cost


def fleet_references(fleet: Fleet) -> Document:
    """What the task's gaps are measured to, and the gap of the greedy baseline."""
    references: Document
    if is_small(fleet):
        references = {"optimum": reference_cost(fleet)}
    else:
        references = {"optimum": None, "lower_bound": reference_cost(fleet)}
    references["greedy"] = judge(fleet, fleet_baseline("greedy", fleet)).gap
    return references


def prepare_fleet_scores(
    log: StackLog, policy: object, declared: EnvLike | None, reading: Reading
) -> Callable[[], Document]:
    """Find the environment that an agent's policy is meant for. The result scores it there."""
    known = log.known_stack(policy, declared, reading)
    if known is None:
        log.check_all_transparent()
    env = log.given if known is None else known.env
    if can_skip_wrappers(env, policy):
        env = fleet_of(env)
    return lambda: judge(env, policy, reading)._asdict() | {"overspend": 0.0}
