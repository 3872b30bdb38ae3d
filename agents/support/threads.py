"""Share compiled work among threads, in ways that cannot change a result."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any, TypeVar

MAX_THREADS = 8  # memory is the limit beyond that

Item = TypeVar("Item")
Result = TypeVar("Result")


def cores() -> int:
    """The cores that this process may use.

    `OMP_NUM_THREADS` lowers the number. joblib sets that in each worker, to its share.
    """
    count = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        count = len(os.sched_getaffinity(0))
    with suppress(KeyError, ValueError):
        count = min(count, int(os.environ["OMP_NUM_THREADS"]))
    return max(count, 1)


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that drops the work it has not begun if the block is interrupted."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(
    work: Callable[[Item], Result], items: Sequence[Item], *, worth_it: bool
) -> list[Result]:
    """`work` on each item, in threads. It gains only if `work` lets go of Python's lock."""
    threads = min(cores(), len(items), MAX_THREADS) if worth_it else 1
    if threads <= 1:
        return [work(item) for item in items]
    with thread_pool(threads) as pool:
        return list(pool.map(work, items))


class _BlasLimit:
    """One limit for the whole process, which lasts while any thread needs it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    def acquire(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    @cached_property
    def _controller(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController()


_blas_limit = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. It would split a long sum, and so change its last digits."""
    _blas_limit.acquire()
    try:
        yield
    finally:
        _blas_limit.release()
