"""Choose the method that answers. This is the only module that imports `fast/`.

Without that package, `solvers` are the plain ones. They are slower, and their "auto" refuses a
system whose optimal cost differs between its parts.
"""

from collections.abc import Callable
from typing import TypeVar

from ..support.caveats import Caveat
from ..support.errors import warn
from .errors import CannotFinish
from .markov.mdp import Mdp
from .methods.solvers import Solvers
from .methods.textbook import Planner, TextbookPlanner

Result = TypeVar("Result")

try:
    from .fast.auto import FastSolvers

    solvers: Solvers = FastSolvers()
except ImportError:
    solvers = Solvers()


def planner_for(mdp: Mdp, method: str) -> Planner:
    """The planner of "auto", "policy_iteration" or "rvia"."""
    if method == "auto":
        return solvers.planner(mdp)
    if method == "policy_iteration":
        return TextbookPlanner(mdp.explicit, method, solvers.linear_solver(mdp))
    return TextbookPlanner(mdp.explicit, method)


def by_method_or_auto(solve_by: Callable[[str], Result], method: str) -> Result:
    """The method's own answer. If it has none, a warning says so, and "auto" starts afresh."""
    if method != "auto":
        try:
            return solve_by(method)
        except CannotFinish as reason:
            lead = f'method "{method}" could not finish, so "auto" gives the answer'
            warn(Caveat("fallback", f"{lead}: {reason}", f"The {lead}.", is_grave=True))
    return solve_by("auto")
