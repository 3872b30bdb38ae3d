"""Slots that only hold a reading through an outage count for nothing."""

import numpy as np
import pandas as pd
import pytest
from support import rounded

from token_agents import fit, tune

WALK = (20 + np.random.default_rng(0).normal(0, 0.1, 1200).cumsum()).round(2)
pytestmark = pytest.mark.usefixtures("quick")


def timed(values, minutes):
    return pd.Series(values, pd.to_datetime(1.7e9 + 60 * np.asarray(minutes), unit="s"))


def with_nan(every, length):
    return np.insert(WALK, np.repeat(np.arange(every, WALK.size + 1, every), length), np.nan)


BROKEN = {
    "days with no rows": timed(WALK, np.arange(1200) + np.arange(1200) // 300 * 2000),
    "many short outages": timed(WALK, np.arange(1200) + np.arange(1200) // 10 * 8),
    "rows with no reading, to the end": with_nan(400, 500),
    "the same with times": timed(with_nan(400, 500), np.arange(2700)),
}


@pytest.mark.parametrize("name", BROKEN)
def test_tune_gives_what_it_would_without_the_outages(name):
    whole, broken = tune(WALK, 0.1), tune(BROKEN[name], 0.1)
    assert np.array_equal(broken.values, WALK)
    assert broken.rule.thresholds == rounded(whole.rule.thresholds)
    assert broken.replay["chosen"].error == rounded(whole.replay["chosen"].error)
    assert ("Outages" in str(broken), "Outages" in str(whole)) == (True, False)


def test_so_does_fit():
    whole, broken = (
        fit(log, 0.2, edges=np.quantile(WALK, [0.25, 0.75]), delta_max=8)
        for log in (WALK, BROKEN["days with no rows"])
    )
    assert broken.replay["chosen"].cost == rounded(whole.replay["chosen"].cost) != 0


def test_a_slot_shorter_than_the_rows_step_is_no_outage():
    assert tune(timed(WALK[:200], 10 * np.arange(200)), 0.1, slot="1min").values.size == 1991


def test_a_column_that_is_filled_in_few_rows_has_no_outage():
    assert tune(with_nan(1, 9)[:2000], 0.05).values.size == 2000


def test_a_log_of_changes_may_be_silent_for_long_but_not_for_days():
    minutes = np.random.default_rng(0).exponential(3, 400).cumsum()
    assert "Outages" not in str(tune(timed(WALK[:400], minutes), 0.1))
    minutes[200:] += 3000
    assert "Outages: 1," in str(tune(timed(WALK[:400], minutes), 0.1))
