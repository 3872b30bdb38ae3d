import os
import sys
import time
from subprocess import PIPE

import psutil
import pytest
from support import python

from token_agents.support import workers
from token_agents.support.deadlines import Deadline, TimeUp


@pytest.fixture(autouse=True)
def no_idle_workers(monkeypatch):
    monkeypatch.setattr(workers, "_idle_workers", {})


def test_a_call_runs_elsewhere_and_its_worker_is_kept():
    ask = "__import__('os').getpid()"
    first = workers.call_in_worker(eval, ask)
    assert first != os.getpid()
    assert workers.call_in_worker(eval, ask) == first


def test_a_workers_death_is_reported_and_survived():
    with pytest.raises(workers.WorkerDied):
        workers.call_in_worker(os._exit, 1)
    assert workers.call_in_worker(abs, -2) == 2


def test_a_deadline_kills_the_worker():
    pid = workers.call_in_worker(eval, "__import__('os').getpid()")
    with pytest.raises(TimeUp):
        Deadline(0.01).run(lambda: workers.call_in_worker(time.sleep, 600))
    assert not psutil.pid_exists(pid)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_worker_of_a_pool_can_start_one():
    code = """
import multiprocessing
from token_agents.support.workers import call_in_worker
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(call_in_worker, (abs, -3)))
    pool.close()
    pool.join()
"""
    assert python(code, timeout=120) == "3\n"


def test_results_keep_their_order(monkeypatch):
    monkeypatch.setattr(workers, "SERIAL_SECONDS", -1)
    assert workers.run_all(abs, range(0, -9, -1), 2, "testing", False) == list(range(9))


def test_a_worker_ends_with_its_parent_even_if_its_parent_id_never_changes():
    """That is how it is on Windows."""
    code = """
import os, sys, time
from token_agents.support.workers import _end_with
parent = int(sys.argv[1])
os.getppid = lambda: parent
_end_with(parent)
print("watching", flush=True)
time.sleep(60)
"""
    parent = psutil.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
    with psutil.Popen([sys.executable, "-c", code, str(parent.pid)], stdout=PIPE) as worker:
        worker.stdout.readline()
        with pytest.raises(psutil.TimeoutExpired):
            worker.wait(0.6)
        parent.kill()
        assert worker.wait(20) == 1
    parent.wait()
