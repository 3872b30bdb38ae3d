"""Run HiGHS in a worker process: it can abort, and nothing can interrupt it."""

from typing import Any, NamedTuple

from token_envs.arrays import Floats

from ...support.workers import WorkerDied, call_in_worker
from ..errors import CannotFinish

# In the order that they are tried: a method, its tolerance for feasibility, and whether to
# presolve. Presolving substitutes along chains of states, which can magnify errors.
ATTEMPTS = (
    ("highs-ds", 1e-10, True),
    ("highs-ds", 1e-10, False),
    ("highs-ipm", 1e-10, True),
    ("highs-ds", 1e-7, True),
)
MAX_VIOLATION = 2e-7


class ProgramSolution(NamedTuple):
    """The solution of a linear program, and the dual values of its constraints."""

    x: Floats
    equality_duals: Floats
    inequality_duals: Floats


def linprog(**program: object) -> ProgramSolution:
    """Solve a program, given as for `scipy.optimize.linprog`."""
    for method, tolerance, presolve in ATTEMPTS:
        options = {
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
            "presolve": presolve,
        }
        try:
            optimum = call_in_worker(
                _linprog_here, {**program, "method": method, "options": options}
            )
        except WorkerDied:
            continue
        if optimum is not None:
            return optimum
    raise CannotFinish("HiGHS could not solve the linear program")


def _linprog_here(arguments: dict[str, Any]) -> ProgramSolution | None:
    from scipy import optimize

    result = optimize.linprog(**arguments)
    if not result.success:
        return None
    # On an ill-conditioned basis, HiGHS can report success with an inequality plainly broken.
    if (arguments["A_ub"] @ result.x - arguments["b_ub"]).max(initial=0) > MAX_VIOLATION:
        return None
    return ProgramSolution(result.x, result.eqlin.marginals, result.ineqlin.marginals)
