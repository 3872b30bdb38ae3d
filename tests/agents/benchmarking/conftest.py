import itertools

import pytest

from token_agents import benchmark
from token_agents.benchmarking import report


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(report, "write_report", lambda *_: None)


@pytest.fixture
def run(tmp_path, no_report):
    """Run one agent once, in a new folder, and return its cell."""
    folders = itertools.count()

    def run(agent, task="aoii", steps=200, jobs=1, **options):
        tasks = [task] if isinstance(task, str) else {"task": task}
        folder = tmp_path / str(next(folders))
        results = benchmark(folder, [agent], tasks, seeds=1, steps=steps, jobs=jobs, **options)
        return results.cells[0]

    return run
