"""Turn a benchmark's results into tables and plots."""

import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from ..support.files import Document, write_csv, write_text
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
LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    **{character: "\\" + character for character in "&%$#_{}"},
}
RESULT_COLUMNS = (
    *("task", "agent", "seed", "steps", "cost", "optimum", "gap", "format_version"),
    *SINCE_VERSION_2,
    *("lower_bound", "gap_to"),
)
RUN_COLUMNS = ("task", "agent", "seed", "seconds", "error", "format_version")


def as_text(results: BenchmarkResults) -> str:
    """The table of final gaps, with its notes, for a terminal."""
    return "\n".join([*aligned(summary_table(results)), *_notes(results)])


def write_report(results: BenchmarkResults, folder: Path) -> None:
    """Write the CSV files, the summaries and the plots."""
    from ..support import style
    from . import plot

    stamp: Document = {"format_version": VERSION}
    rows = [row | stamp for row in results.rows]
    for row, column in itertools.product(rows, ("rates", "interval")):
        row[column] = " ".join(map(str, row[column] or ()))
    write_csv(folder / "results.csv", RESULT_COLUMNS, rows)
    write_csv(folder / "runs.csv", RUN_COLUMNS, [cell | stamp for cell in results.cells])

    table = summary_table(results)
    write_text(folder / "summary.md", _markdown(results, table))
    write_text(folder / "summary.tex", _latex(results, table))
    for name, draw in (("curves", plot.curves_figure), ("iqm", plot.iqm_figure)):
        figure = draw(results)
        style.save(figure, folder / f"{name}.png")
        style.save(figure, folder / f"{name}.pdf")


def summary_table(results: BenchmarkResults) -> list[list[str]]:
    """Two header rows, a row of final gaps for each task, and a row of interquartile means."""
    agents = results.settings["agents"]
    reference_title = "optimum" if results.exact else "optimum or bound"
    allowances = [f"{agent['checkpoints'][-1]:,}" for agent in agents.values()]
    rows = [["task", reference_title, "greedy", *agents], ["steps", "", "", *allowances]]
    for task, references in results.references.items():
        reference = references.get("lower_bound", references["optimum"])
        greedy = "infeasible" if references["greedy"] is None else f"{references['greedy']:z.2%}"
        gaps = [_final_gap_text(results, task, agent) for agent in agents]
        rows.append([task, f"{reference:.4f}", greedy, *gaps])
    rows.append(["IQM", "", "", *(_iqm_text(results, agent) for agent in agents)])

    kinds = [_kind_of_gap(references) for references in results.references.values()]
    if set(kinds) != {"exact"} or results.settings["suite"] == "freshness-v2":
        for row, kind in zip(rows, ["gap", "", *kinds, ""], strict=True):
            row.insert(2, kind)
    return rows


def _final_gap_text(results: BenchmarkResults, task: str, agent: str) -> str:
    last_checkpoint = results.settings["agents"][agent]["checkpoints"][-1]
    gaps = results.gaps(task, agent).get(last_checkpoint)
    if gaps is None:
        return "failed"
    text = f"{np.median(gaps):z.2%} ({gaps.max():z.2%})".replace("inf%", "infeasible")
    n_failed = len(results.settings["seeds"]) - gaps.size
    if n_failed:
        text += f", {n_failed} failed"
    return text


def _iqm_text(results: BenchmarkResults, agent: str) -> str:
    iqm = results.iqm(agent)
    if iqm is None or not np.isfinite(iqm[0]):
        return "-"
    mean, low, high = iqm
    if not np.isfinite(low):
        return f"{mean:z.2%}"
    return f"{mean:z.2%} ({low:z.2%} to {high:z.2%})"


def _kind_of_gap(references: Document) -> str:
    if "lower_bound" in references:
        return "to bound"
    return "exact, fined" if "fines" in references else "exact"


def _notes(results: BenchmarkResults) -> list[str]:
    return [_caption(results), *excesses(results), *failures(results)]


def _caption(results: BenchmarkResults) -> str:
    gap = "Exact gap to the optimum" if results.exact else "Gap"
    sentences = [CAPTION.format(gap=gap, seeds=len(results.settings["seeds"]))]
    if not results.exact:
        sentences.append(TO_BOUND)
    if any("fines" in references for references in results.references.values()):
        sentences.append(FINED)
    return " ".join(sentences)


def excesses(results: BenchmarkResults) -> list[str]:
    """One line for each agent that ended over its steps, and each task where it overspent."""
    lines = []
    rows = results.rows
    for name, agent in results.settings["agents"].items():
        allowance = agent["checkpoints"][-1]
        final_rows = [row for row in rows if row["agent"] == name and row["steps"] == allowance]
        most_taken = max((row["taken"] or 0 for row in final_rows), default=0)
        if most_taken > allowance:
            lines.append(f"{name} took up to {most_taken:,} steps, to finish its rollouts.")
        overspent = [row for row in final_rows if row["overspend"]]
        for task in results.references:
            shares = [row["overspend"] for row in overspent if row["task"] == task]
            if shares:
                worst = f"by up to {100 * max(shares):.3g}%"
                lines.append(f"{name} overspent on {task} in {len(shares)} run(s), {worst}.")
    return lines


def failures(results: BenchmarkResults) -> list[str]:
    """One line for each agent and error."""
    counts = Counter((cell["agent"], cell["error"]) for cell in results.failures)
    return [f"{agent} failed in {n} run(s): {error}" for (agent, error), n in counts.items()]


def _markdown(results: BenchmarkResults, rows: list[list[str]]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", " ".join(text.split()))

    header, *body = ("| " + " | ".join(map(escape, row)) + " |" for row in rows)
    versions = {", ".join(map(" ".join, cell["versions"].items())) for cell in results.cells}
    notes = [
        *_notes(results),
        f"Suite: {results.settings['suite'] or 'custom'}.",
        f"Seeds: {', '.join(map(str, results.settings['seeds']))}.",
        *(f"Versions: {line}." for line in sorted(versions)),
    ]
    lines = [header, "|---" + "|--:" * (len(rows[0]) - 1) + "|", *body]
    return "\n\n".join(["\n".join(lines), *map(escape, notes)]) + "\n"


def _latex(results: BenchmarkResults, rows: list[list[str]]) -> str:
    def escape(text: str) -> str:
        return " ".join(text.split()).translate(str.maketrans(LATEX_ESCAPES))

    header, steps, *tasks, iqm = (" & ".join(map(escape, row)) + r" \\" for row in rows)
    alignment = "l" + "r" * (len(rows[0]) - 1)
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table*}\centering\small",
        rf"\caption{{{escape(_caption(results))}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        header,
        steps,
        r"\midrule",
        *tasks,
        r"\midrule",
        iqm,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"
