"""Time a function or a whole process."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np

# Python code that gives the peak memory of its own process, in bytes. Linux only.
PEAK_MEMORY = "int(next(s for s in open('/proc/self/status') if 'VmHWM' in s).split()[1]) * 1024"


class Timed(NamedTuple):
    seconds: float
    result: object


def timed(work, repeats=1):
    """The median seconds of `work`, and its last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return Timed(float(np.median(seconds)), result)


def run_process(*command, **variables):
    """Run a command with further environment variables, and return what it prints."""
    done = subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)
    return done.stdout


def run_python(code, **variables):
    return run_process(sys.executable, "-c", code, **variables)


def seconds_text(seconds):
    """Three digits, in the unit that suits."""
    for unit, name in ((1, "s"), (1e-3, "ms"), (1e-6, "us")):
        if seconds >= unit:
            return f"{seconds / unit:.3g} {name}"
    return f"{seconds / 1e-9:.3g} ns"
