"""Run HiGHS in a worker process: it can abort, and nothing can interrupt it."""

from typing import NamedTuple

from token_envs.arrays import Floats

from ...support.workers import WorkerDied, call_in_worker
from ..errors import CannotFinish

# Each method, with its tolerance for primal and dual feasibility, in the order that they are tried.
ATTEMPTS = (("highs-ds", 1e-10), ("highs-ipm", 1e-10), ("highs-ds", 1e-7))


class Optimum(NamedTuple):
    """The solution of a linear program, and the dual values of its constraints."""

    x: Floats
    equality_duals: Floats
    inequality_duals: Floats


def linprog(**program: object) -> Optimum:
    """Solve a program, given as for `scipy.optimize.linprog`."""
    for method, tolerance in ATTEMPTS:
        options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
        try:
            optimum = call_in_worker(
                _linprog_here, {**program, "method": method, "options": options}
            )
        except WorkerDied:
            continue
        if optimum is not None:
            return optimum
    raise CannotFinish("HiGHS could not solve the linear program")


def _linprog_here(arguments: dict[str, object]) -> Optimum | None:
    from scipy import optimize

    result = optimize.linprog(**arguments)
    if not result.success:
        return None
    return Optimum(result.x, result.eqlin.marginals, result.ineqlin.marginals)
