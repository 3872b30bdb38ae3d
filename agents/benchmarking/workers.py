"""Run cells on local processes or on a Dask cluster."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import joblib
from joblib.externals.loky import BrokenProcessPool

from ..support import extras
from .cells import Cell, run_cell

CONNECT_SECONDS = 10
WATCH_SECONDS = 0.25


@contextmanager
def workers(jobs: int, scheduler: str | None) -> Iterator[tuple[type[Exception], ...]]:
    """Set joblib's backend, and yield the errors that mean a worker has died."""
    if scheduler is None:
        watch = {"initializer": _end_with, "initargs": (os.getpid(),)}
        with (
            joblib.parallel_config("loky", n_jobs=jobs, max_nbytes=None, **watch),
            warnings.catch_warnings(),
        ):
            # joblib replaces a worker that has grown, between two cells. Nothing is lost.
            warnings.filterwarnings("ignore", "A worker stopped")
            yield (BrokenProcessPool,)
        return
    extras.require("cluster")
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        except TimeoutError:
            raise OSError(f"the Dask scheduler at {scheduler!r} has no workers") from None
        # With n_jobs=-1, a cluster of one thread would make joblib run the cells here instead.
        slots = max(2, sum(client.nthreads().values()))
        with joblib.parallel_config("dask", n_jobs=slots):
            yield (distributed.KilledWorker,)


def run_cells(
    cells: list[Cell],
    deaths: tuple[type[Exception], ...],
    keep: Callable[[str, dict[str, Any]], None],
) -> None:
    """Hand each record to `keep` as it arrives.

    A process that dies takes the pool with it and does not say which cell was to blame, so the
    unfinished cells are halved until that one is alone.
    """
    left = {cell.file: cell for cell in cells}
    try:
        parallel = joblib.Parallel(batch_size=1, return_as="generator_unordered")
        records = parallel(joblib.delayed(run_cell)(cell) for cell in cells)
        try:
            for file, record in records:
                keep(file, record)
                del left[file]
        finally:  # this ends the workers at once, if any are still busy
            with warnings.catch_warnings(action="ignore"):
                records.close()
    except deaths:
        for cell in list(left.values()):
            record, late = cell.remains()
            cell.notes.unlink(missing_ok=True)
            if late or len(cells) == 1:
                keep(left.pop(cell.file).file, record)
        rest = list(left.values())
        for half in filter(None, (rest[: len(rest) // 2], rest[len(rest) // 2 :])):
            run_cells(half, deaths, keep)


def _end_with(parent: int) -> None:
    """In a worker. A parent that is killed cannot end its workers, so they watch it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
