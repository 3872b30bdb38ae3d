"""Solve a system as if it had no caps, by doubling them until they no longer matter.

Where a higher value is never better, the uncapped optimum lies between the capped one and that plus
its policy's cap bias. Where the bias is unknown, the optimum must have stopped moving instead.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from token_envs import checks
from token_envs.arrays import Parameters
from token_envs.model import Model

from ..support.deadlines import Deadline
from ..support.errors import gathering_caveats, one_line, warn
from ..support.progress import working
from .chains.cap_bias import cap_biases
from .constrained.feasibility import Infeasible
from .errors import SolverError
from .optimum.solution import Solution
from .solver import solve_model

MAX_DOUBLINGS = 40
TOLERANCE = 1e-4


def grown_parameters(model: Model, grow: str | Sequence[str]) -> dict[str, int]:
    """The parameters to double, with the values that they start from."""
    names = [grow] if isinstance(grow, str) else list(grow) if isinstance(grow, Sequence) else []
    if not names:
        raise ValueError(f"grow must name one or more parameters, got {grow!r}")
    own = [name for name in model.parameters if name not in ("b_max", "refill", "observation")]
    if not own:
        raise ValueError(
            "this system has no parameter to grow; register a function that takes the cap and "
            "returns the System"
        )
    return {
        checks.choice("parameter to grow", name, own): checks.integer(
            name, model.parameters[name], 1
        )
        for name in names
    }


def uncapped_solution(
    model: Model,
    rebuild: Callable[[Parameters], Model],
    grow: str | Sequence[str],
    tolerance: float,
    method: str = "auto",
    time_limit: float | None = None,
    progress: bool | None = False,
) -> tuple[Model, Solution]:
    """The first model whose optimum is near enough, and that optimum.

    `rebuild` gives the model with some parameters changed.
    """
    sizes = grown_parameters(model, grow)
    tolerance = checks.positive("tolerance", tolerance)
    if time_limit is not None:
        time_limit = checks.positive("time_limit", time_limit)
    deadline = Deadline(time_limit, SolverError)
    found: list[tuple[str, Solution]] = []

    with working(lambda: f"solving at {_described(sizes)}", progress):
        for _ in range(MAX_DOUBLINGS):
            try:
                deadline.check()
                seconds = None if time_limit is None else max(deadline.seconds_left, 1e-6)
                with gathering_caveats(quietly=True) as caveats:  # only the last solve's count
                    best = solve_model(model, method, time_limit=seconds, with_caps=True)
            except (SolverError, ValueError) as error:
                if isinstance(error, ValueError) and (not found or isinstance(error, Infeasible)):
                    raise
                raise _failure(f"at {_described(sizes)}, {error}", found) from None
            earlier = found[-1][1] if found else None
            found.append((_described(sizes), best))
            if _error_of(best, earlier) <= tolerance * abs(best.cost):
                for caveat in caveats:
                    warn(caveat)
                return model, best

            sizes = {name: 2 * size for name, size in sizes.items()}
            try:
                larger = rebuild(sizes)
            except (ValueError, ArithmeticError) as error:
                cause = one_line(error).removeprefix("ValueError: ")
                reason = f"the system cannot be built at {_described(sizes)}: {cause}"
                raise _failure(reason, found) from None
            _check_grows(model, larger, best, sizes, tolerance)
            model = larger
    raise _failure(f"{MAX_DOUBLINGS} doublings were not enough", found)


def _error_of(best: Solution, earlier: Solution | None) -> float:
    """How far above this optimum the uncapped one may lie."""
    chain = best._chain
    system = chain.model.system
    if system._caps and best.cap_bias is not None:
        further = best.cap_bias + _priced_overspending(best)
        if not math.isnan(further):
            return further
    if earlier is None:
        return math.inf
    # Two optima may agree because both rest at the cap, so the time there counts too.
    return abs(best.cost - earlier.cost) + max(best.at_caps.values(), default=0.0) * abs(best.cost)


def _priced_overspending(best: Solution) -> float:
    """What the spends beyond the caps would add to the cost, at the optimal multipliers."""
    chain = best._chain
    multipliers = np.array(getattr(best, "multipliers", ()))
    if not multipliers.any() or not any(best.at_caps.values()):
        return 0.0
    spends = np.sum([bias.amounts[1:] for bias in cap_biases(chain, chain.state_occupancy)], axis=0)
    chain.forget_matrices()
    is_priced = multipliers > 0
    return float(multipliers[is_priced] @ spends[is_priced])


def _check_grows(
    model: Model, larger: Model, best: Solution, sizes: dict[str, int], tolerance: float
) -> None:
    """Refuse to go on if the fields that grow are not the ones whose caps matter."""
    fields = model.system.fields
    grown = [name for name in fields if larger.system.fields.get(name) != fields[name]]
    stuck = [name for name, time in best.at_caps.items() if name not in grown and time > tolerance]
    is_settled = all(best.at_caps.get(name, 0) <= tolerance**2 for name in grown)
    if not grown or (stuck and is_settled):
        what = f"the cap on {' and '.join(stuck)}" if stuck else "any cap"
        raise ValueError(
            f"doubling {' and '.join(sizes)} does not raise {what}; name the parameters that do, "
            "with grow="
        )


def _failure(reason: str, found: list[tuple[str, Solution]]) -> SolverError:
    costs = ", ".join(f"{best.cost:.9g} at {where}" for where, best in found) or "none"
    is_unbounded = len(found) > 1 and all(best.cap_bias == math.inf for _, best in found[-2:])
    lead = "the cost seems to grow without bound" if is_unbounded else "the optimum has not settled"
    error = SolverError(f"{lead}: {reason}. The optimal costs so far are {costs}")
    error.costs = tuple(best.cost for _, best in found)
    if found:
        _, last = found[-1]
        error.policy = last.policy
        error.lower_bound = last.lower_bound
        if last.cap_bias is not None and not _priced_overspending(last):
            error.upper_bound = last.cost + last.cap_bias
    return error


def _described(sizes: dict[str, int]) -> str:
    return " and ".join(f"{name}={size}" for name, size in sizes.items())
