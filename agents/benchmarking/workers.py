"""Run cells on local processes or on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import joblib
from joblib.externals.loky import BrokenProcessPool

from ..support import extras
from .cells import Cell, run_cell

CONNECT_SECONDS = 10


@contextmanager
def workers(jobs: int, scheduler: str | None) -> Iterator[tuple[type[Exception], ...]]:
    """Set joblib's backend, and yield the errors that mean a worker has died."""
    if scheduler is None:
        with joblib.parallel_config("loky", n_jobs=jobs, max_nbytes=None):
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
        for file, record in parallel(joblib.delayed(run_cell)(cell) for cell in cells):
            keep(file, record)
            del left[file]
    except deaths:
        if len(cells) == 1:
            keep(cells[0].file, cells[0].record([], 0.0, "the worker process died"))
            return
        rest = list(left.values())
        for half in filter(None, (rest[: len(rest) // 2], rest[len(rest) // 2 :])):
            run_cells(half, deaths, keep)
