"""Bursts, rests and pauses are told from outages."""

import re

import numpy as np
import pandas as pd
import pytest

from token_agents import fit, tune
from token_agents.sensors.logs.log import Log
from token_agents.sensors.logs.slots import into_slots

RNG = np.random.default_rng(0)
WALK = RNG.normal(size=600).cumsum()
HOUR = 3600


def slotted(seconds, values, slot=None, max_gap=None):
    return into_slots(
        Log("x", np.asarray(values, float), np.asarray(seconds, float)), slot, max_gap
    )


def note_in(result, beginning):
    (note,) = (note for note in result.notes if note.startswith(beginning))
    return note


@pytest.mark.parametrize(("rows", "step"), [(2, 1), (11, 1), (30, 5), (5, 0.01)])
@pytest.mark.parametrize("jitter", [0, 3])
def test_each_burst_is_one_reading(rows, step, jitter):
    wakes = 900 * np.arange(600) + np.random.default_rng(1).uniform(0, jitter, 600)
    wakes[400:] += 100 * 900  # and one true outage
    seconds = np.add.outer(wakes, step * np.arange(rows)).ravel()
    values = WALK.repeat(rows)
    values[rows - 1] = np.nan
    for slot in (None, "15min"):
        result = slotted(seconds, values, slot)
        assert (result.seconds, result.outage_slots) == (900, 100)
        assert result.values[~result.in_outage].tolist() == WALK.tolist()
    (option,) = re.findall(r"--slot '(.*)'", note_in(result, "The rows come in 600 bursts"))
    by_row = slotted(seconds, values, option)
    assert (~by_row.in_outage).sum() == pytest.approx(seconds.size, abs=2)


def plug(rest_steps, cycles=4):
    """It runs for an hour in every three."""
    rng = np.random.default_rng(0)
    seconds, watts = [], []
    for start in range(0, 3 * HOUR * cycles, 3 * HOUR):
        running = np.arange(0, HOUR, 5)
        resting = HOUR + np.append(0, np.cumsum(rest_steps(rng)))
        resting = resting[resting < 3 * HOUR]
        seconds += [*(start + running), *(start + resting)]
        watts += [*rng.uniform(20, 400, running.size), *rng.uniform(0.3, 0.33, resting.size)]
    return np.array([*seconds, 3 * HOUR * cycles]), [*watts, 100]


RESTS = {
    "now and then": lambda rng: 30 + rng.exponential(120, 100),
    "a heartbeat": lambda rng: np.full(100, 120),
    "a slow heartbeat": lambda rng: np.full(100, 1200),
    "silence": lambda rng: [],
}


@pytest.mark.parametrize("rest_steps", RESTS.values(), ids=RESTS)
def test_a_rest_counts_and_an_outage_beside_it_does_not(rest_steps):
    seconds, watts = plug(rest_steps)
    result = slotted(seconds, watts)
    assert (result.values.size, result.outage_slots) == (12 * HOUR / 5 + 1, 0)
    (option,) = re.findall(r"--max-gap '(.*)'", note_in(result, "Rests"))
    assert slotted(seconds, watts, max_gap=option).in_outage.mean() > 0.5

    seconds[300:] += 2 * HOUR  # while it runs
    assert slotted(seconds, watts).outage_slots == 2 * HOUR / 5


def test_short_runs_are_no_bursts():
    """A kettle's last reading of each run says nothing."""
    seconds = np.add.outer(HOUR * np.arange(120), np.arange(100)).ravel()
    watts = np.tile([*RNG.uniform(1900, 2100, 99), 0], 120)
    result = slotted(seconds, watts)
    assert (result.seconds, result.outage_slots) == (1, 0)


@pytest.mark.parametrize("step", [1, 60])
def test_a_pause_of_months_is_cut_and_said_first(step):
    seconds = step * np.arange(600) + 200 * 24 * HOUR * (np.arange(600) >= 250)
    series = pd.Series(WALK, pd.to_datetime(seconds, unit="s"))
    for call in (tune, lambda *arguments: fit(*arguments, levels=2, delta_max=5)):
        with pytest.warns(RuntimeWarning, match="Most of this log was cut"):
            result = call(series, 0.1)
        assert str(result).startswith(
            f"Most of this log was cut: {1 - 600 * step / seconds[-1]:.1%}"
        )
    assert tune(series[:250], 0.1).notes == ()


def test_max_gap_keeps_an_outage_or_makes_one():
    seconds = 60 * (np.arange(600) + 30 * (np.arange(600) >= 300) + 2 * (np.arange(600) >= 100))
    outages = [slotted(seconds, WALK, max_gap=gap).outage_slots for gap in (None, "1h", "2min")]
    assert outages == [30, 0, 32]
    with pytest.raises(ValueError, match="max_gap must be a duration"):
        slotted(seconds, WALK, max_gap="soon")
