"""Run independent jobs on several cores, once they have proved long enough to repay that."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from token_envs import checks

from ..support.progress import progress_bar

SERIAL_SECONDS = 1.0  # about what starting the workers takes


def run_all(
    work: Callable[[Any], Any], items: Sequence[Any], jobs: int, label: str, progress: bool | None
) -> list[Any]:
    """`work` on each item, in order. `jobs` is a number of processes, or -1 for one per core."""
    jobs = jobs if jobs == -1 else checks.integer("jobs, unless it is -1,", jobs, 1)
    results, began = list[Any](), time.monotonic()
    with progress_bar(label, len(items), progress) as report:
        for item in items:
            if jobs != 1 and time.monotonic() - began > SERIAL_SECONDS:
                break
            results.append(work(item))
            report(len(results))
        if rest := items[len(results) :]:
            from joblib import Parallel, delayed

            with warnings.catch_warnings():
                # A worker that imports torch looks to joblib as if it leaked, and is replaced.
                warnings.filterwarnings("ignore", "A worker stopped")
                for result in Parallel(jobs, return_as="generator")(map(delayed(work), rest)):
                    results.append(result)
                    report(len(results))
    return results
