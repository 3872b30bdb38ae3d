"""A benchmark's table of regrets and violations."""

import numpy as np

from token_envs.arrays import Floats

from ..scoring.estimates import t_interval
from .results import BenchmarkResults

CAPTION = (
    "Regret by the last checkpoint, as the sum of the optimal advantages: the mean over the seeds, "
    "with its 95% Student t interval."
)
VIOLATION = "A violation is what was spent beyond a budget, and is negative if some was left."
UNBROKEN = "The tasks had no time limit."


def learners_of(results: BenchmarkResults) -> list[str]:
    """The agents that have taken steps, and have a regret for them."""
    learners = {
        row["agent"] for row in results.rows if row["regret"] is not None and row["taken"] != 0
    }
    return [agent for agent in results.settings["agents"] if agent in learners]


def tasks_with_regret(results: BenchmarkResults) -> list[str]:
    """The tasks on which one of those has."""
    learners = learners_of(results)
    tasks = results.settings["tasks"]
    return [task for task in tasks if any(results.regrets(task, agent) for agent in learners)]


def regret_table(results: BenchmarkResults) -> list[list[str]]:
    """Three header rows, and a row for each task and for each budget that no bucket keeps."""
    last_steps = {
        agent: results.settings["agents"][agent]["checkpoints"][-1]
        for agent in learners_of(results)
    }
    rows = [
        ["regret", *last_steps],
        ["steps", *(f"{steps:,}" for steps in last_steps.values())],
        ["most resets", *(_most_resets(results, agent) for agent in last_steps)],
    ]
    n_seeds = len(results.settings["seeds"])
    for task in tasks_with_regret(results):
        regrets = [results.regrets(task, agent).get(at) for agent, at in last_steps.items()]
        rows.append([task, *(_mean_text(each, n_seeds) for each in regrets)])
        violations = [results.violations(task, agent).get(at) for agent, at in last_steps.items()]
        violated = next((each for each in violations if each is not None and each.any()), None)
        for k in range(0 if violated is None else violated.shape[1]):
            by_agent = (None if each is None else each[:, k] for each in violations)
            label = f"{task}, violation {k + 1}"
            rows.append([label, *(_mean_text(each, n_seeds) for each in by_agent)])
    return rows


def regret_caption(results: BenchmarkResults) -> str:
    """What that table shows."""
    sentences = [CAPTION]
    if any(any(row["violation"] or ()) for row in results.rows):
        sentences.append(VIOLATION)
    if results.settings.get("unbroken"):
        sentences.append(UNBROKEN)
    return " ".join(sentences)


def mean_and_interval(samples: Floats) -> tuple[float, float, float]:
    """One sample has no interval. It ends at 0 if none is negative."""
    mean = float(samples.mean())
    if samples.size < 2:
        return mean, np.nan, np.nan
    low, high = t_interval(samples)
    return mean, max(low, 0.0) if samples.min() >= 0 else low, high


def _mean_text(samples: Floats | None, n_seeds: int) -> str:
    if samples is None:
        return "-"
    mean, low, high = mean_and_interval(samples)
    text = _figure(mean)
    if samples.size > 1:
        text += f" ({_figure(low)} to {_figure(high)})"
    if samples.size < n_seeds:
        text += f", of {samples.size} seed(s)"
    return text


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:z.3g}"


def _most_resets(results: BenchmarkResults, agent: str) -> str:
    return f"{max(row['resets'] or 0 for row in results.rows if row['agent'] == agent):,}"
