"""The `token-envs` command: argument parsing and printing only.

A subcommand imports what loads a heavy library when it runs, so that none pays for the others.
"""

import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from token_envs import __version__

from ..planning.errors import SolverError
from ..support.streams import say, streams_that_exist
from . import experiments, explaining, listing, logs, planning, sensors

app = typer.Typer(
    help="Exact optima for rate-limited status updates, and learners scored against them.",
    add_completion=False,
    rich_markup_mode=None,
)
for command in (
    planning.solve,
    planning.size,
    experiments.sweep,
    experiments.compare,
    explaining.explain,
    experiments.budgets,
    experiments.benchmark,
    experiments.reproduce,
    logs.inspect,
    sensors.tune,
    sensors.fit,
    sensors.export,
):
    app.command()(command)
app.command("list")(listing.listing)


def _print_version(asked: bool) -> None:
    if asked:
        print("token-envs", __version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one line on standard error and exit code 2."""
    if arguments is None:
        arguments = sys.argv[1:]
    try:
        with streams_that_exist(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            exit_code = app(arguments or ["--help"], "token-envs", standalone_mode=False)
            return int(exit_code or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except SolverError as error:
        return _fail(str(error), 1)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        return _fail(str(error), 2)
    except Exception as error:
        # Typer's usage errors have no public base class.
        if not hasattr(error, "format_message"):
            raise
        return _fail(error.format_message(), 2)


def _show_warning(message: object, *_: object, **__: object) -> None:
    say(" ".join(["token-envs: warning:", *str(message).split()]))


def _fail(message: str, code: int) -> int:
    say(" ".join(["token-envs: error:", *message.split()]))
    return code
