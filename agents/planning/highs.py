"""Run HiGHS in a process of its own: it can abort, and nothing can interrupt it.

This file is also that process's program. Requests and answers are pickled through its pipes, and
never come from anywhere else.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

POLL_SECONDS = 0.05

# Starting one takes half a second, so each process keeps those that it has.
_idle: dict[int, list[Any]] = {}


def linprog(check: Callable[[], None], **arguments: Any) -> Any:
    """Whether it succeeded, x and the inequalities' marginals; or None if HiGHS died.

    If `check` raises, HiGHS is stopped.
    """
    idle, answer = _idle.setdefault(os.getpid(), []), []
    try:
        worker = idle.pop()
    except IndexError:
        worker = _start()

    def ask() -> None:
        with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            pickle.dump(arguments, worker.stdin)
            worker.stdin.flush()
            answer.append(pickle.load(worker.stdout))

    asking = threading.Thread(target=ask, daemon=True)
    asking.start()
    try:
        while asking.is_alive():
            check()
            asking.join(POLL_SECONDS)
    finally:
        if answer:
            idle.append(worker)
        else:
            _stop(worker, os.getpid())
    return answer[0] if answer else None


def _start() -> Any:
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    # In a session of its own, it does not get the Ctrl-C that is meant for its parent.
    worker = subprocess.Popen(
        [sys.executable, "-P", __file__], env=env, start_new_session=True, **pipes
    )
    atexit.register(_stop, worker, os.getpid())
    return worker


def _stop(worker: Any, owner: int) -> None:
    if owner == os.getpid():
        worker.kill()
        with suppress(OSError), worker:  # closes the pipes, and waits
            pass


def _serve() -> None:
    answers, parent = os.fdopen(os.dup(1), "wb"), os.getppid()
    os.dup2(2, 1)  # HiGHS prints

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    from scipy import optimize

    while True:
        result = optimize.linprog(**pickle.load(sys.stdin.buffer))
        pickle.dump((result.success, result.x, result.ineqlin.marginals), answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
