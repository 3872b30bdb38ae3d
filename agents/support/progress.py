"""Progress bars. They go to standard error, which leaves standard output to the results."""

import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG_INTERVAL = 10.0


def shown(show: bool | None) -> bool:
    """`None` means in a terminal alone."""
    return sys.stderr.isatty() if show is None else show


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount done so far."""
    if not shown(show):
        yield lambda done: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
            task = bars.add_task(escape(label), total=total)
            yield lambda done: bars.update(task, completed=done)
    else:
        due = time.monotonic() + LOG_INTERVAL

        def log(done: int) -> None:
            nonlocal due
            if done < total and time.monotonic() >= due:
                due = time.monotonic() + LOG_INTERVAL
                print(f"{label}: {done / total:.0%}", file=sys.stderr)

        print(f"{label}...", file=sys.stderr)
        yield log


@contextmanager
def working(label: str | Callable[[], str], show: bool | None = True) -> Iterator[None]:
    """For work of unknown length: once it has taken two seconds, show how long it has run."""
    if not shown(show):
        yield
        return
    finished, began, terminal = threading.Event(), time.monotonic(), sys.stderr.isatty()

    def tick() -> None:
        wait = 2.0
        while not finished.wait(wait):
            wait = 1.0 if terminal else LOG_INTERVAL
            line = f"{label() if callable(label) else label}: {time.monotonic() - began:.0f} s"
            if terminal:  # a line that wraps could not be written over
                line = line[1 - shutil.get_terminal_size().columns :]
            print(line, end="\x1b[K\r" if terminal else "\n", file=sys.stderr, flush=True)
        if terminal and wait == 1.0:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        finished.set()
        ticker.join()
