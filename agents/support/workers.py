"""Worker processes. Every local one is started by joblib's loky, and ends with its parent.

- `run_all` maps a function over a list.
- `worker_pool` gives results as they arrive, from local processes or from a Dask cluster.
- `call_in_worker` isolates one call that might abort, or that nothing could interrupt.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Protocol, TypeVar, cast

from token_envs import checks

from . import extras
from .deadlines import POLL_SECONDS, check_deadline
from .errors import ignoring_message, ignoring_warnings
from .progress import progress_bar
from .streams import streams_that_exist

SERIAL_SECONDS = 1.0  # about what starting the workers takes
CONNECT_SECONDS = 10
PARENT_POLL_SECONDS = 0.25

Item = TypeVar("Item")
Result = TypeVar("Result")
Item_co = TypeVar("Item_co", covariant=True)


class Items(Protocol[Item_co]):
    """A list, or something that makes each item when it is asked for."""

    def __len__(self) -> int: ...

    def __getitem__(self, number: int, /) -> Item_co: ...


class WorkerDied(RuntimeError):
    """A worker's process ended before it had answered."""


def check_jobs(jobs: int) -> int:
    """Return a number of processes, or -1 for one per core."""
    if jobs == -1:
        return jobs
    return checks.integer("jobs, unless it is -1,", jobs, 1)


def run_all(
    work: Callable[[Item], Result],
    items: Items[Item],
    jobs: int,
    label: str,
    progress: bool | None,
) -> list[Result]:
    """`work` on each item, in order. Workers start once the job has proved long enough for them.

    An item is taken from `items` only when its turn is near.
    """
    jobs = check_jobs(jobs)
    results: dict[int, Result] = {}
    began = time.monotonic()
    with progress_bar(label, len(items), progress) as report:

        def keep(number: int, result: Result) -> None:
            results[number] = result
            report(len(results))

        for number in range(len(items)):
            if jobs != 1 and time.monotonic() - began > SERIAL_SECONDS:
                break
            keep(number, work(items[number]))
        left = range(len(results), len(items))
        if left:
            with worker_pool(jobs) as pool:
                pool.run(work, ((number, items[number]) for number in left), keep)
    return [results[number] for number in range(len(items))]


@dataclass(frozen=True)
class Pool:
    """The workers of a `worker_pool` block.

    Attributes:
        death: What the backend raises when a worker dies.
    """

    death: type[Exception]

    def run(
        self,
        work: Callable[[Item], Result],
        items: Iterable[tuple[int, Item]],
        keep: Callable[[int, Result], None],
    ) -> None:
        """Do `work` on each numbered item, and hand each result to `keep` as it arrives.

        A worker's death ends the whole call with `WorkerDied`. The pool can be used again.
        """
        import joblib

        calls = (joblib.delayed(_numbered)(work, *pair) for pair in items)
        try:
            results = joblib.Parallel(batch_size=1, return_as="generator_unordered")(calls)
            try:
                for number, result in results:
                    keep(number, result)
            finally:  # this ends the workers at once, if any are still busy
                with ignoring_warnings():
                    results.close()
        except self.death as error:
            raise WorkerDied(str(error)) from error


@contextmanager
def worker_pool(jobs: int, scheduler: str | None = None) -> Iterator[Pool]:
    """A pool of `jobs` local processes, or the workers of the Dask `scheduler` at an address."""
    if scheduler is not None:
        with _dask_pool(scheduler) as pool:
            yield pool
        return

    import joblib
    from joblib.externals.loky import BrokenProcessPool

    backend = joblib.parallel_config(
        "loky", n_jobs=jobs, max_nbytes=None, initializer=_end_with, initargs=(os.getpid(),)
    )
    # Between two items, loky replaces a worker that has grown, and warns. Nothing is lost.
    with backend, streams_that_exist(), ignoring_message("A worker stopped"):
        yield Pool(BrokenProcessPool)


@contextmanager
def _dask_pool(scheduler: str) -> Iterator[Pool]:
    extras.require("cluster")
    import distributed
    import joblib

    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_SECONDS)
        except TimeoutError:
            raise OSError(f"the Dask scheduler at {scheduler!r} has no workers") from None
        # With n_jobs=-1, a cluster of one thread would make joblib do the work here instead.
        slots = max(2, sum(client.nthreads().values()))
        with joblib.parallel_config("dask", n_jobs=slots):
            yield Pool(distributed.KilledWorker)


def _numbered(work: Callable[[Item], Result], number: int, item: Item) -> tuple[int, Result]:
    return number, work(item)


class _LoneWorker:
    """A process that answers one call at a time, and that can be killed in the middle of one."""

    def __init__(self) -> None:
        from joblib.externals.loky.backend import get_context

        context = get_context("loky")
        self.connection, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(far_end, os.getpid()), daemon=True)
        with far_end, _allowed_children(), streams_that_exist():
            self.process.start()
        self._has_started = False

    def call(self, function: Callable[[Item], Result], argument: Item) -> Result:
        try:
            if not self._has_started:  # sending a large argument would block until it has
                self._receive()
                self._has_started = True
            self.connection.send((function, argument))
            return cast(Result, self._receive())
        except (OSError, EOFError) as error:
            raise WorkerDied(f"the worker for {function.__name__} died") from error

    def _receive(self) -> object:
        while not self.connection.poll(POLL_SECONDS):
            check_deadline()
        return self.connection.recv()

    def kill(self) -> None:
        self.process.terminate()
        self.process.join()
        self.connection.close()


# Starting a worker takes about a second, so each process keeps those that it has, by its own id.
_idle_workers: dict[int, list[_LoneWorker]] = {}
_starting = threading.Lock()


def call_in_worker(function: Callable[[Item], Result], argument: Item) -> Result:
    """Call an importable function in another process, which a deadline or Ctrl-C kills.

    Raises `WorkerDied` if the call aborts or raises.
    """
    idle = _idle_workers.setdefault(os.getpid(), [])
    try:
        worker = idle.pop()
    except IndexError:
        worker = _LoneWorker()
    try:
        result = worker.call(function, argument)
    except BaseException:
        worker.kill()
        raise
    idle.append(worker)
    return result


@contextmanager
def _allowed_children() -> Iterator[None]:
    """Let a daemon, such as a worker of `multiprocessing.Pool`, start a process.

    Python forbids that for fear of orphans, but these workers end with their parent.
    """
    process = multiprocessing.current_process()
    with _starting:
        was_daemon = process.daemon
        process.daemon = False
        try:
            yield
        finally:
            process.daemon = was_daemon


def _serve(connection: Connection, parent: int) -> None:
    """The program of a lone worker. Only its parent can write to the connection."""
    _end_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is meant for the parent
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for standard_stream in (1, 2):
        os.dup2(nowhere, standard_stream)
    connection.send("started")
    while True:
        function, argument = connection.recv()
        connection.send(function(argument))


def _end_with(parent: int) -> None:
    """End this worker once its parent has gone. A parent that is killed cannot do that itself.

    `os.getppid` would not show that on Windows, where it never changes.
    """
    import psutil

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(PARENT_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
