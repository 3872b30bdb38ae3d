"""Progress bars. They go to standard error, which leaves standard output to the results."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .streams import say

LOG_INTERVAL = 10.0  # seconds between lines, when standard error is no terminal
QUIET_SECONDS = 2.0
CLEAR_LINE = "\x1b[K"

# Takes the amount of work done so far.
Progress = Callable[[int], None]


def is_shown(show: bool | None) -> bool:
    """Whether to show progress. `None` means in a terminal alone."""
    if show is None:
        return is_terminal()
    return show


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Progress]:
    """Show a bar in a terminal, or else an occasional line."""
    if not is_shown(show):
        yield lambda done: None
    elif is_terminal():
        import rich.console
        import rich.markup
        import rich.progress

        console = rich.console.Console(stderr=True)
        with rich.progress.Progress(console=console, transient=True, redirect_stdout=False) as bars:
            task = bars.add_task(rich.markup.escape(label), total=total)
            yield lambda done: bars.update(task, completed=done)
    else:
        yield _progress_lines(label, total)


def _progress_lines(label: str, total: int) -> Progress:
    next_line_at = time.monotonic() + LOG_INTERVAL

    def report(done: int) -> None:
        nonlocal next_line_at
        if done < total and time.monotonic() >= next_line_at:
            next_line_at = time.monotonic() + LOG_INTERVAL
            say(f"{label}: {done / total:.0%}")

    say(f"{label}...")
    return report


@contextmanager
def working(label: str | Callable[[], str], show: bool | None = True) -> Iterator[None]:
    """For work of unknown length: once it has taken two seconds, show how long it has run."""
    if not is_shown(show):
        yield
        return
    finished = threading.Event()
    ticker = threading.Thread(target=_show_elapsed_time, args=(label, finished), daemon=True)
    ticker.start()
    try:
        yield
    finally:
        finished.set()
        ticker.join()


def _show_elapsed_time(label: str | Callable[[], str], finished: threading.Event) -> None:
    began = time.monotonic()
    in_terminal = is_terminal()

    def current_line() -> str:
        text = label() if callable(label) else label
        return f"{text}: {time.monotonic() - began:.0f} s"

    if finished.wait(QUIET_SECONDS):
        return
    while not finished.is_set():
        if in_terminal:
            width = shutil.get_terminal_size().columns - 1  # a wrapped line cannot be overwritten
            say(current_line()[-width:], end=f"{CLEAR_LINE}\r")
            finished.wait(1.0)
        else:
            say(current_line())
            finished.wait(LOG_INTERVAL)
    if in_terminal:
        say(CLEAR_LINE, end="")


def is_terminal() -> bool:
    """Whether standard error is a terminal."""
    with suppress(AttributeError, ValueError):  # there is none, or it is closed
        return sys.stderr.isatty()
    return False
