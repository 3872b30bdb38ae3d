"""The options of every subcommand that reads a log, and `inspect`."""

import functools
from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from . import options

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
    """Spell out a command's `**reading` for Typer."""
    own = [p for p in signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    for name, text in READING.items():
        kind: Any = list[str] | None if name in REPEATABLE else str | None
        annotation = Annotated[kind, typer.Option(help=text)]
        own.append(Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    spelled: Any = functools.wraps(command)(lambda **given: command(**given))
    spelled.__signature__ = signature(command).replace(parameters=own)
    spelled.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
    return spelled  # type: ignore[no-any-return]


def read(log: Path, reading: dict[str, Any]) -> Any:
    from ..sensors.logs.reading import read_log
    from ..support.progress import working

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
    from ..support.progress import working

    options.check_outputs(plot=plot, source=log)
    with working(f"reading {log.name}"):
        found = inspect_log(log, Options(**reading), slot)
    if plot and found.slotted:
        from ..sensors.logs.plot import log_figure
        from ..support import style

        style.save(log_figure(found.slotted, found.facts["name"], found.facts["labels"]), plot)
    options.show(as_json, found.facts, found)
    if found.problem and (plot or not isinstance(found.problem, SeveralColumns)):
        raise ValueError(f"cannot read {log}: {found.problem}")
