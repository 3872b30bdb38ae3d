"""Turn a benchmark's results into tables and plots."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..support.caveats import Footnotes, as_cell
from ..support.files import Document, write_csv, write_text
from ..support.tables import as_latex, as_markdown
from ..support.text import aligned
from .records import VERSION, is_absolute, reference_of
from .regret_table import learners_of, regret_caption, regret_table
from .results import SINCE_VERSION_2, SINCE_VERSION_3, BenchmarkResults

FILES = (
    "results.csv",
    "runs.csv",
    "summary.md",
    "summary.tex",
    "curves.png",
    "iqm.png",
    "regret.png",
)
CAPTION = (
    "{gap} at the last checkpoint: the median over {seeds} seeds, with the "
    "worst seed in brackets. IQM is the interquartile mean over tasks and seeds, with its 95% "
    "stratified bootstrap interval."
)
TO_BOUND = "A gap to a bound is sampled, and even the optimal schedule has one."
HIDDEN = "Where a field is hidden, the gap is to a lower bound, and the true one is no greater."
FINED = "Where it is fined, overspending counts as cost, at twice the optimal multiplier."
ABSOLUTE = "Where the optimum is 0, the gap is cost minus optimum."
MOST_LISTED = 10
LEFT_OUT = "The IQM leaves those tasks out."
RESULT_COLUMNS = (
    *("task", "agent", "seed", "steps", "cost", "optimum", "gap", "format_version"),
    *SINCE_VERSION_2,
    *("lower_bound", "gap_to"),
)
RUN_COLUMNS = ("task", "agent", "seed", "seconds", "error", "format_version")


def as_text(results: BenchmarkResults) -> str:
    """The table of final gaps, with its notes, for a terminal."""
    footnotes = Footnotes()
    table = summary_table(results, footnotes)
    lines = [*aligned(table), *_notes(results), *footnotes.lines]
    if learners_of(results):
        lines += ["", *aligned(regret_table(results)), regret_caption(results)]
    return "\n".join([*lines, *_reuse(results)])


def write_report(results: BenchmarkResults, folder: Path) -> None:
    """Write the CSV files, the summaries and the plots."""
    from ..support import style
    from . import plot

    # A folder that an earlier release has finished keeps the tables that it had.
    is_old = bool(results.cells) and all(cell["version"] < VERSION for cell in results.cells)
    stamp: Document = {"format_version": 2 if is_old else VERSION}
    columns = RESULT_COLUMNS if is_old else (*RESULT_COLUMNS, *SINCE_VERSION_3)
    rows = [row | stamp for row in results.rows]
    for row, column in itertools.product(rows, ("rates", "interval", "violation")):
        row[column] = " ".join(map(str, row[column] or ()))
    for row in rows:
        row["caveats"] = as_cell(row["caveats"])
    write_csv(folder / "results.csv", columns, rows)
    write_csv(folder / "runs.csv", RUN_COLUMNS, [cell | stamp for cell in results.cells])

    footnotes = Footnotes()
    table = summary_table(results, footnotes)
    notes = [*_notes(results), *footnotes.lines, *_provenance(results)]
    markdown = [as_markdown(table, notes)]
    blocks = [table[:2], table[2:-1], table[-1:]]
    latex_notes = [*_unchecked(results), *footnotes.lines]
    latex = [as_latex(blocks, _caption(results), latex_notes)]
    figures = {"curves": plot.curves_figure, "iqm": plot.iqm_figure}
    if learners_of(results):
        regrets = regret_table(results)
        markdown.append(as_markdown(regrets, [regret_caption(results)]))
        latex.append(as_latex([regrets[:3], regrets[3:]], regret_caption(results), []))
        figures["regret"] = plot.regret_figure
    write_text(folder / "summary.md", "\n".join(markdown))
    write_text(folder / "summary.tex", "\n".join(latex))
    for name, draw in figures.items():
        figure = draw(results)
        style.save(figure, folder / f"{name}.png")
        style.save(figure, folder / f"{name}.pdf")


def summary_table(results: BenchmarkResults, footnotes: Footnotes) -> list[list[str]]:
    """Two header rows, a row of final gaps for each task, and a row of interquartile means."""
    agents = results.settings["agents"]
    reference_title = "optimum or bound" if results._has_bounds else "optimum"
    last_steps = {name: agent["checkpoints"][-1] for name, agent in agents.items()}
    allowances = [f"{steps:,}" for steps in last_steps.values()]
    rows = [["task", reference_title, "greedy", *agents], ["steps", "", "", *allowances]]
    for task, references in results.references.items():
        reference = f"{reference_of(references):z.4f}"
        row = [task, footnotes.marked(reference, references.get("caveats", ()))]
        row.append(footnotes.marked(_greedy_text(references), references.get("greedy_caveats", ())))
        for agent, steps in last_steps.items():
            caveats = results._caveats([task], agent, steps)
            row.append(footnotes.marked(_final_gap_text(results, task, agent), caveats))
        rows.append(row)
    means = [
        footnotes.marked(
            _iqm_text(results, agent), results._caveats(results._averaged_tasks, agent, steps)
        )
        for agent, steps in last_steps.items()
    ]
    rows.append(["IQM", "", "", *means])

    kinds = [_kind_of_gap(references) for references in results.references.values()]
    for number, task in enumerate(results.references):
        if kinds[number] == "exact" and _is_sampled(results, task):
            kinds[number] = "partly sampled"
    if set(kinds) != {"exact"} or results.settings["suite"] == "freshness-v2":
        for row, kind in zip(rows, ["gap", "", *kinds, ""], strict=True):
            row.insert(2, kind)
    return rows


def _gap_text(gap: float, absolute: bool) -> str:
    if gap == math.inf:
        return "infeasible"
    return f"{gap:z.4g}" if absolute else f"{gap:z.2%}"


def _greedy_text(references: Document) -> str:
    if not references.get("has_greedy", True):
        return "-"
    if references["greedy"] is not None:
        return _gap_text(references["greedy"], is_absolute(references))
    # An earlier release stored no gap beside an optimum of 0.
    is_unknown = is_absolute(references) and "greedy_caveats" not in references
    return "-" if is_unknown else "infeasible"


def _final_gap_text(results: BenchmarkResults, task: str, agent: str) -> str:
    last_checkpoint = results.settings["agents"][agent]["checkpoints"][-1]
    gaps = results.gaps(task, agent).get(last_checkpoint)
    if gaps is None:
        return "failed"
    absolute = is_absolute(results.references[task])
    text = f"{_gap_text(float(np.median(gaps)), absolute)} ({_gap_text(gaps.max(), absolute)})"
    n_failed = len(results.settings["seeds"]) - gaps.size
    if n_failed:
        text += f", {n_failed} failed"
    return text


def _iqm_text(results: BenchmarkResults, agent: str) -> str:
    iqm = results.iqm(agent)
    if iqm is None or not np.isfinite(iqm[0]):
        return "-"
    mean, low, high = (_gap_text(each, results._has_absolute_mean) for each in iqm)
    return f"{mean} ({low} to {high})" if np.isfinite(iqm[1]) else mean


def _kind_of_gap(references: Document) -> str:
    if "lower_bound" in references:
        return "to bound"
    if is_absolute(references):
        return "absolute"
    return "exact, fined" if "fines" in references else "exact"


def _is_sampled(results: BenchmarkResults, task: str) -> bool:
    return any(row["interval"] for row in results.rows if row["task"] == task)


def _notes(results: BenchmarkResults) -> list[str]:
    notes = _ranges(results), excesses(results), failures(results), _unchecked(results)
    return [_caption(results), *itertools.chain(*notes)]


def _ranges(results: BenchmarkResults) -> list[str]:
    return [
        f"The optimum of {task} is from {each['lower_bound']:.4f} to {each['upper_bound']:.4f}, "
        f"and with nothing hidden {each['full_view']:.4f}."
        for task, each in results.references.items()
        if "upper_bound" in each
    ]


def _caption(results: BenchmarkResults) -> str:
    gap = "Exact gap to the optimum" if results.exact else "Gap"
    sentences = [CAPTION.format(gap=gap, seeds=len(results.settings["seeds"]))]
    bounded = [each for each in results.references.values() if "lower_bound" in each]
    if any("upper_bound" not in each for each in bounded):
        sentences.append(TO_BOUND)
    if any("upper_bound" in each for each in bounded):
        sentences.append(HIDDEN)
    if any("fines" in references for references in results.references.values()):
        sentences.append(FINED)
    if any(map(is_absolute, results.references.values())):
        sentences.append(ABSOLUTE if results._has_absolute_mean else f"{ABSOLUTE} {LEFT_OUT}")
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


def _unchecked(results: BenchmarkResults) -> list[str]:
    """A line for the runs that an earlier release made, if there are later ones beside them."""
    curves = [cell["curve"] for cell in results.cells if cell["curve"]]
    count = sum("caveats" not in curve[0] for curve in curves)
    if not 0 < count < len(curves):
        return []
    return [f"{count} run(s) from an earlier release were not checked for caveats."]


def _reuse(results: BenchmarkResults) -> list[str]:
    if not results.reused:
        return []
    return [f"Reused from the folder: {describe_runs(results.reused)}."]


def describe_runs(runs: Iterable[tuple[str, str, int]]) -> str:
    """Some runs by their agent, with the tasks and the seeds that occur."""
    by_agent = defaultdict(list)
    for task, agent, seed in runs:
        by_agent[agent].append((task, seed))
    parts = []
    for agent, pairs in by_agent.items():
        tasks, seeds = (_listed(list(dict.fromkeys(each))) for each in zip(*pairs, strict=True))
        parts.append(f"{len(pairs):,} run(s) of {agent} on {tasks}, with seeds {seeds}")
    return "; ".join(parts)


def _listed(values: list[object]) -> str:
    shown = values if len(values) <= MOST_LISTED else [*values[:3], "...", values[-1]]
    return ", ".join(map(str, shown))


def _provenance(results: BenchmarkResults) -> list[str]:
    versions = {", ".join(map(" ".join, cell["versions"].items())) for cell in results.cells}
    return [
        f"Suite: {results.settings['suite'] or 'custom'}.",
        f"Seeds: {', '.join(map(str, results.settings['seeds']))}.",
        *(f"Versions: {line}." for line in sorted(versions)),
    ]
