"""What the `solve` command does and prints."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

from token_envs.actions import IDLE
from token_envs.arrays import Env
from token_envs.model import Model
from token_envs.problem import Problem

from ..adapters.environments.loading import remade
from ..adapters.environments.stacks import is_fleet, model_of
from ..api.scoring import evaluate
from ..api.solving import solve
from ..fleets.planning.exact import check_undiscounted
from ..planning.optimum.solution import Solution
from ..planning.solver import discounted
from ..planning.uncapped import uncapped_solution
from ..policies.base import heading
from ..policies.policy import Policy
from ..support.caveats import as_lines, distinct
from ..support.files import Document
from ..support.text import labelled


class Growing(NamedTuple):
    """How to lift the caps."""

    env: Env
    parameters: list[str]
    tolerance: float


def solve_and_report(
    problem: Problem,
    method: str,
    discount: float | None,
    time_limit: float | None,
    save: Path | None,
    plot: Path | None,
    growing: Growing | None,
    horizon: int | None = None,
    tolerance: float | None = None,
    max_nodes: int | None = None,
) -> tuple[Document, str]:
    """Solve, write the files, and return the data and the text."""
    if is_fleet(problem) and growing is None and horizon is None:
        from ..fleets.report import report_on_fleet

        check_undiscounted(discount)
        return report_on_fleet(problem, method, time_limit, save, plot)

    model = model_of(problem)
    if growing is None:
        solved = solve(
            model,
            method,
            discount=discount,
            horizon=horizon,
            tolerance=tolerance,
            max_nodes=max_nodes,
            time_limit=time_limit,
            progress=True,
        )
        solution = cast(Solution, solved)
    else:
        model, solution = uncapped_solution(
            discounted(model, discount),
            lambda sizes: discounted(remade(growing.env, sizes), discount),
            growing.parameters,
            growing.tolerance,
            method,
            time_limit,
            progress=True,
        )
        model = replace(model, discount=1.0)
    if save:
        solution.policy.save(save)
    if plot:
        from ..policies.plot import policy_figure
        from ..support import style

        is_table = isinstance(solution.policy, Policy)
        style.save(
            policy_figure(solution.policy if is_table else solution._chain.policy, heading(model)),
            plot,
        )

    data = _data(model, solution)
    text = _text(model, solution)
    caveats = solution.caveats
    if discount is not None:
        score = evaluate(model, solution)
        data["discount"] = discount
        data["average"] = vars(score)
        verdict = f"a gap of {score.gap:z.2%}" if score.feasible else "and overspends"
        text += (
            f"\n\nThose figures are discounted by {discount:g}, per slot. In the long run this "
            f"policy costs {score.cost:.6f}, {verdict}."
        )
        caveats = distinct(caveats, score.caveats)
    if caveats:
        text = "\n".join([text, "", *as_lines(caveats)])
    return data, text


def _has_thresholds(model: Model, solution: Solution) -> bool:
    is_sender = model.layout.age is not None and model.layout.idle == IDLE
    return is_sender and isinstance(solution.policy, Policy)


def _rate_limits(model: Model) -> list[float]:
    """The rates at which the buckets refill, or else those of the budgets."""
    return [bucket.rate for bucket in model.buckets] or model.system.rates.tolist()


def _data(model: Model, solution: Solution) -> Document:
    data: Document = {
        "env_id": model.env_id,
        "parameters": model.parameters,
        "states": model.state_layout.size,
        "cost": solution.cost,
        "lower_bound": solution.lower_bound,
        "rates": solution.rates,
        "at_cap": solution.at_cap,
        "at_caps": solution.at_caps,
        "cap_bias": solution.cap_bias,
        "caveats": solution.caveats,
        "method": solution.method,
    }
    if hasattr(solution, "multipliers"):
        data["multipliers"] = solution.multipliers
    data["budgets"] = model.system.budgets
    data["rate_limits"] = _rate_limits(model)
    data["actions"] = model.system.actions
    if solution.episode_return is not None:
        data["episode_return"] = solution.episode_return
    if model.system.hidden:
        data |= {"full_view": solution.full_view, "nodes": cast(Any, solution.policy).n_nodes}
    if not isinstance(solution.policy, Policy):
        return data
    if _has_thresholds(model, solution):
        thresholds = solution.policy.thresholds
        data["thresholds"] = {
            "fields": list(thresholds.fields),
            "ages": thresholds.ages,
            "chances": thresholds.chances,
            "exact": bool(thresholds.exact.all()),
        }
    if len(model.system.actions) > 2 or model.system.idle != IDLE:
        data["fields"] = list(model.layout.fields)
        data["probabilities"] = solution.policy.table
    return data


def _text(model: Model, solution: Solution) -> str:
    system = model.system
    rows = {
        "states": f"{model.state_layout.size:,}, solved by {solution.method}",
        "controller's cost" if system.hidden else "optimal cost": f"{solution.cost:.6f}",
        "lower bound": f"{solution.lower_bound:.6f}",
    }
    if system.hidden:
        rows["full view"] = f"{solution.full_view:.6f}"
    if solution.episode_return is not None:
        rows["episode return"] = f"{solution.episode_return:z.6f}"
    for k, name in enumerate(system.budgets):
        rows[f"rate {name}"] = _rate_text(model, solution, k)
    at_caps = solution.at_caps or ({system.age: solution.at_cap} if system.age else {})
    for name, time in at_caps.items():
        rows[f"time at {name} cap"] = f"{time:.2%}"
    if system.hidden:
        return "\n".join([heading(model), *labelled(rows), "", str(solution.policy)])
    if not _has_thresholds(model, solution):
        return "\n".join([heading(model), *labelled(rows)])
    return "\n".join([heading(model), *labelled(rows), "", str(solution.policy.thresholds)])


def _rate_text(model: Model, solution: Solution, k: int) -> str:
    """What is spent of budget `k`, and how that budget is kept."""
    text = f"{solution.rates[k]:.6f} of {_rate_limits(model)[k]:.6g}"
    if model.buckets and model.buckets[k].unit > 1:
        bucket = model.buckets[k]
        asked_rate = model.system.rates[k]
        refill = f"steady refill at {bucket.increment}/{bucket.unit}"
        if bucket.rounds_down(asked_rate):
            refill += f", rounded down from {asked_rate:g}"
        text += f" ({refill})"
    if hasattr(solution, "multipliers"):
        text += f", multiplier {solution.multipliers[k]:.6g}"
    return text
