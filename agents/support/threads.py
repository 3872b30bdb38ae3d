"""Use the cores in ways that cannot change a result."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

MAX_THREADS = 8  # memory is the limit beyond that

_lock, _limits = threading.Lock(), ExitStack()
_users: list[None] = []


def cores() -> int:
    """`OMP_NUM_THREADS` lowers it. joblib sets that in each worker, to its share of the machine."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(KeyError, ValueError):
        count = min(count or 1, int(os.environ["OMP_NUM_THREADS"]))
    return max(count or 1, 1)


def side_by_side(work: Callable[[Any], Any], pieces: Sequence[Any], *, worth_it: bool) -> list[Any]:
    """`work` on each piece. It gains only if `work` lets go of Python's lock."""
    threads = min(cores(), len(pieces), MAX_THREADS) if worth_it else 1
    if threads <= 1:
        return [work(piece) for piece in pieces]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, pieces))


@contextmanager
def serial_blas() -> Iterator[None]:
    """BLAS splits a long sum among its threads, so that its last digits depend on their number."""
    with _lock:
        if not _users:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _limits.close()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
