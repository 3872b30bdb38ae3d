"""The options of every subcommand that reads a log, and `inspect`."""

import functools
from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..support.progress import working
from . import options

if TYPE_CHECKING:
    from ..sensors.logs.log import Log as Series

Log = Annotated[
    Path, typer.Argument(metavar="LOG", help="The readings: text, xlsx, JSON lines or Parquet.")
]
Slot = Annotated[
    str | None, typer.Option(help="A duration such as 5min, or row. By default, inferred.")
]

# The keywords of `read_log`.
READING = {
    "column": "The readings' name, or number from 1.",
    "where": "Keep only the rows with COLUMN=VALUE. Repeatable.",
    "missing": "A code for no reading, such as -127. Repeatable.",
    "timezone": "Where the logger's clock hung, such as Europe/Berlin.",
    "time_column": "The column of the times, several joined by commas, or none.",
    "time_format": "Such as '%d/%m/%Y %H:%M'; a unit such as ms; or excel.",
    "date_order": "dmy, mdy or ymd, if ambiguous.",
    "delimiter": "The text between columns; or tab, space, fixed, any or none.",
    "header_row": "The line with the columns' names, or none.",
    "decimal": "The decimal mark, if ambiguous.",
    "encoding": "Such as cp1250, if misread.",
    "sheet": "A workbook's sheet: its name, or number from 1.",
}
REPEATABLE = ("where", "missing")


def reads_log(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that takes `**reading` one option for each keyword, where Typer can see it."""
    parameters = list(signature(command).parameters.values())
    parameters.pop()  # **reading itself
    for name, help_text in READING.items():
        value_type: Any = list[str] | None if name in REPEATABLE else str | None
        annotation = Annotated[value_type, typer.Option(help=help_text)]
        parameters.append(
            Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )

    @functools.wraps(command)
    def spelled_out(**given: object) -> None:
        command(**given)

    spelled_out.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    spelled_out.__annotations__ = {each.name: each.annotation for each in parameters}
    return spelled_out


def read(log: Path, reading: dict[str, Any]) -> "Series":
    """Read a log with the options of the command line."""
    from ..sensors.logs.reading import read_log

    with working(f"reading {log.name}"):
        return read_log(log, **reading)


@reads_log
def inspect(
    log: Log,
    slot: Slot = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    **reading: Any,
) -> None:
    """Show what is understood of a log: its columns, times, gaps and range."""
    from ..sensors.logs.inspection import inspect_log
    from ..sensors.logs.reading import Options, SeveralColumns

    options.check_outputs(plot=plot, source=log)
    with working(f"reading {log.name}"):
        inspection = inspect_log(log, Options(**reading), slot)
    facts = inspection.facts
    if plot and inspection.slotted:
        from ..sensors.logs.plot import log_figure
        from ..support import style

        style.save(log_figure(inspection.slotted, facts["name"], facts["labels"]), plot)
    options.show(as_json, facts, inspection)

    # To list several columns is an answer, unless one of them was to be drawn.
    is_answer = isinstance(inspection.problem, SeveralColumns) and not plot
    if inspection.problem and not is_answer:
        raise ValueError(f"cannot read {log}: {inspection.problem}")
