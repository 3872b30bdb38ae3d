"""Turn a benchmark's results into tables and plots."""

import re
from pathlib import Path

import numpy as np

from ..support.files import write_csv, write_text
from ..support.text import aligned
from .results import SINCE_VERSION_2, VERSION, BenchmarkResults

FILES = ("results.csv", "runs.csv", "summary.md", "summary.tex", "curves.png", "iqm.png")
CAPTION = (
    "{gap} at the last checkpoint: the median over {seeds} seeds, with the "
    "worst seed in brackets. IQM is the interquartile mean over tasks and seeds, with its 95% "
    "stratified bootstrap interval."
)
TO_BOUND = "A gap to a bound is sampled, and even the optimal schedule has one."
FINED = "Where it is fined, overspending counts as cost, at twice the optimal multiplier."
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
LATEX |= {character: "\\" + character for character in "&%$#_{}"}


def table(results: BenchmarkResults) -> list[list[str]]:
    settings, agents = results.settings, results.settings["agents"]
    rows = [
        ["task", "optimum", "greedy", *agents],
        ["steps", "", "", *(f"{agent['checkpoints'][-1]:,}" for agent in agents.values())],
    ]
    for task, reference in results.references.items():
        greedy = "infeasible" if reference["greedy"] is None else f"{reference['greedy']:z.2%}"
        rows.append([task, f"{reference.get('lower_bound', reference['optimum']):.4f}", greedy])
        for name, agent in agents.items():
            gaps = results.gaps(task, name).get(agent["checkpoints"][-1], np.zeros(0))
            text = f"{np.median(gaps):z.2%} ({gaps.max():z.2%})" if gaps.size else "failed"
            missing = len(settings["seeds"]) - gaps.size if gaps.size else 0
            rows[-1].append(
                text.replace("inf%", "infeasible") + f", {missing} failed" * (missing > 0)
            )
    rows.append(["IQM", "", ""])
    for middle, low, high in (results.iqm(name) or (np.nan,) * 3 for name in agents):
        interval = f" ({low:z.2%} to {high:z.2%})" if np.isfinite(low) else ""
        rows[-1].append(f"{middle:z.2%}{interval}" if np.isfinite(middle) else "-")
    if (kinds := _kinds(results)) != ["exact"] * len(kinds) or settings["suite"] == "freshness-v2":
        rows[0][1] += "" if results.exact else " or bound"
        for row, kind in zip(rows, ["gap", "", *kinds, ""], strict=True):
            row.insert(2, kind)
    return rows


def _kinds(results: BenchmarkResults) -> list[str]:
    return [
        "to bound" if "lower_bound" in known else "exact" + ", fined" * ("fines" in known)
        for known in results.references.values()
    ]


def failures(results: BenchmarkResults) -> list[str]:
    """One line for each agent and error."""
    counts: dict[tuple[str, str], int] = {}
    for cell in results.failures:
        counts[cell["agent"], cell["error"]] = counts.get((cell["agent"], cell["error"]), 0) + 1
    return [f"{agent} failed in {n} run(s): {error}" for (agent, error), n in counts.items()]


def excesses(results: BenchmarkResults) -> list[str]:
    """One line for each agent that ended over its steps, and each task where it overspent."""
    lines, rows = [], results.rows
    for name, agent in results.settings["agents"].items():
        budget = agent["checkpoints"][-1]
        last = [row for row in rows if (row["agent"], row["steps"]) == (name, budget)]
        if (taken := max((row["taken"] or 0 for row in last), default=0)) > budget:
            lines.append(f"{name} took up to {taken:,} steps, to finish its rollouts.")
        for task in results.references:
            if over := [r["overspend"] for r in last if r["task"] == task and r["overspend"]]:
                worst = f"by up to {100 * max(over):.3g}%"
                lines.append(f"{name} overspent on {task} in {len(over)} run(s), {worst}.")
    return lines


def as_text(results: BenchmarkResults) -> str:
    return "\n".join(
        [*aligned(table(results)), _caption(results), *excesses(results), *failures(results)]
    )


def write_report(results: BenchmarkResults, folder: Path) -> None:
    from ..support import style
    from . import plot

    key, stamp = ["task", "agent", "seed"], {"format_version": VERSION}
    columns = [*key, "steps", "cost", "optimum", "gap", *stamp, *SINCE_VERSION_2]
    columns += ["lower_bound", "gap_to"]
    flat = [
        row | stamp | {name: " ".join(map(str, row[name] or ())) for name in ("rates", "interval")}
        for row in results.rows
    ]
    write_csv(folder / "results.csv", columns, flat)
    columns = [*key, "seconds", "error", *stamp]
    write_csv(folder / "runs.csv", columns, [cell | stamp for cell in results.cells])
    rows = table(results)
    write_text(folder / "summary.md", _markdown(results, rows))
    write_text(folder / "summary.tex", _latex(results, rows))
    for name, draw in (("curves", plot.curves_figure), ("iqm", plot.iqm_figure)):
        figure = draw(results)
        for kind in ("png", "pdf"):
            style.save(figure, folder / f"{name}.{kind}")


def _caption(results: BenchmarkResults) -> str:
    gap = "Exact gap to the optimum" if results.exact else "Gap"
    notes = [TO_BOUND] * (not results.exact) + [FINED] * ("exact, fined" in _kinds(results))
    return " ".join([CAPTION.format(gap=gap, seeds=len(results.settings["seeds"])), *notes])


def _markdown(results: BenchmarkResults, rows: list[list[str]]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", " ".join(text.split()))

    header, *body = ("| " + " | ".join(map(escape, row)) + " |" for row in rows)
    versions = {", ".join(map(" ".join, cell["versions"].items())) for cell in results.cells}
    notes = [
        _caption(results),
        *excesses(results),
        *failures(results),
        f"Suite: {results.settings['suite'] or 'custom'}.",
        f"Seeds: {', '.join(map(str, results.settings['seeds']))}.",
        *(f"Versions: {line}." for line in sorted(versions)),
    ]
    lines = [header, "|---" + "|--:" * (len(rows[0]) - 1) + "|", *body]
    return "\n\n".join(["\n".join(lines), *map(escape, notes)]) + "\n"


def _latex(results: BenchmarkResults, rows: list[list[str]]) -> str:
    def escape(text: str) -> str:
        return "".join(LATEX.get(character, character) for character in " ".join(text.split()))

    lines = [" & ".join(map(escape, row)) + r" \\" for row in rows]
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table*}\centering\small",
            rf"\caption{{{escape(_caption(results))}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}",
            *(r"\toprule", *lines[:2], r"\midrule", *lines[2:-1], r"\midrule", lines[-1]),
            r"\bottomrule",
            r"\end{tabular}",
            "\\end{table*}\n",
        ]
    )
