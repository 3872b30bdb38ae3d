import pytest

from token_agents.sensors.rules import runs


@pytest.fixture
def quick(monkeypatch):
    """Replays with few runs."""
    monkeypatch.setattr(runs, "SEARCHING", runs.ReplayEffort(20_000, 4, 8))
    monkeypatch.setattr(runs, "REPORTING", runs.ReplayEffort(200_000, 4, 50))
