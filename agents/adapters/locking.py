"""One lock for the environments and agents that users hand over.

Scoring steers an environment and rewinds whatever the agent holds. Two calls may share any part of
those, so there is one lock for all of them. The chain is solved after the lock has been released.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_locks: dict[int, threading.RLock] = {}  # by process, since a fork may copy one that is held


@contextmanager
def exclusive() -> Iterator[None]:
    """Wait until no other thread is using a user's environment through this package."""
    with _locks.setdefault(os.getpid(), threading.RLock()):
        yield
