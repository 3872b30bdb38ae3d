"""What each task's gaps are measured to, and a policy's scores there."""

import math
from typing import Any

import numpy as np

from token_envs.fleets.model import Fleet
from token_envs.model import Model

from ..planning.baselines import baseline
from ..planning.constrained.solver import solve_constrained
from ..planning.outcome import relative_gap
from ..planning.solver import optimum
from ..scoring.evaluation import score
from ..scoring.fleets.judging import is_small, judge, reference
from ..scoring.tabulation import tabulate
from .suite import FINES


def references(task: str, model: Model | Fleet) -> dict[str, Any]:
    found: dict[str, Any]
    if isinstance(model, Fleet) and not is_small(model):
        found = {"optimum": None, "lower_bound": reference(model)}
    else:
        found = {"optimum": optimum(model)}
    # With a budget that applies in every slot, a multiplier is the price of its rate.
    if (
        task in FINES
        and isinstance(model, Model)
        and model.constrained
        and model.system.applies.all()
    ):
        found["fines"] = [FINES[task] * price for price in solve_constrained(model).multipliers]
    greedy = baseline("greedy", model)
    seen = (model, greedy) if isinstance(model, Fleet) else tabulate(model, greedy)
    return found | {"greedy": scores(model, seen, found)["gap"]}


def scores(model: Model | Fleet, seen: Any, known: dict[str, Any]) -> dict[str, Any]:
    """`seen` is a policy's model and table; or for a fleet, an environment and a policy."""
    if isinstance(model, Fleet):
        return judge(*seen) | {"overspend": 0.0}
    found = score(model, *seen)
    point = {name: getattr(found, name) for name in ("cost", "gap", "rates", "overspend")}
    if "fines" in known and math.isinf(found.gap):
        fine = np.subtract(found.rates, model.system.rates).clip(0) @ known["fines"]
        point["gap"] = relative_gap(found.cost + float(fine), found.optimum)
    return point
