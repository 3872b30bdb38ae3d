"""Run HiGHS in a worker process: it can abort, and nothing can interrupt it."""

from typing import NamedTuple

from token_envs.arrays import Floats

from ...support.workers import WorkerDied, call_in_worker


class Optimum(NamedTuple):
    """The solution of a linear program, and the marginal cost of each of its inequalities."""

    x: Floats
    marginals: Floats


def linprog(**arguments: object) -> Optimum | None:
    """`scipy.optimize.linprog`. It gives None if HiGHS fails or dies."""
    try:
        return call_in_worker(_linprog_here, arguments)
    except WorkerDied:
        return None


def _linprog_here(arguments: dict[str, object]) -> Optimum | None:
    from scipy import optimize

    result = optimize.linprog(**arguments)
    if not result.success:
        return None
    return Optimum(result.x, result.ineqlin.marginals)
