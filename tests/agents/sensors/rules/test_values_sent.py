"""What reaches the receiver: readings by default, and a forecast only within what is plain."""

from dataclasses import replace

import numpy as np
import pytest

from token_agents import export_c, tune

DRAW = np.random.default_rng(0)
SLOTS = 2400
WAVE = np.sin(np.arange(SLOTS) / 25)
SUN = np.maximum(WAVE, 0) * DRAW.uniform(0.6, 1, SLOTS)
LOGS = {
    "meter": (1000 + SUN.cumsum()).round(1),
    "daily meter": SUN.reshape(-1, 200).cumsum(axis=1).ravel().round(1),
    "battery": 100 - SUN.cumsum() / 10,
    "fan speed": np.digitize(WAVE + DRAW.normal(0, 0.3, SLOTS), [-0.5, 0, 0.5]) * 25.0,
    "humidity": np.minimum(80 + 27 * WAVE + DRAW.normal(0, 0.3, SLOTS), 100).round(1),
    "solar": np.where(np.arange(SLOTS) == 3, -4, 900 * SUN),  # one glitch is below its floor
}
pytestmark = pytest.mark.usefixtures("quick")


def updates(rule, readings):
    """The slots of the updates, and the values sent."""
    sender = rule.sender()
    found = []
    for slot, reading in enumerate(readings):
        if sender.step(reading):
            found.append((slot, sender.value))
            sender.ack()
    assert len(found) > 20
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize("name", ["meter", "humidity", "solar"])
def test_by_default_every_rule_sends_readings(name):
    for rule in tune(LOGS[name], 0.1).rules.values():
        slots, values = updates(rule, LOGS[name])
        assert np.array_equal(values, np.float32(LOGS[name][slots]))


@pytest.mark.parametrize("name", ["meter", "daily meter", "battery", "fan speed"])
def test_counters_and_a_few_values_get_no_forecast(name):
    result = tune(LOGS[name], 0.1, forecast=True)
    slots, values = updates(result.rules["token"], LOGS[name])
    assert np.array_equal(values, np.float32(LOGS[name][slots]))
    assert f"because {result.no_forecast}." in str(result)


@pytest.mark.parametrize(("name", "rest"), [("humidity", 100), ("solar", 0)])
def test_a_forecast_stays_in_the_range_so_far_and_rests_with_the_reading(name, rest):
    readings = np.float32(LOGS[name])
    rule = tune(readings, 0.1, forecast=True).rules["token"]
    bold = replace(rule, forecast=rule.forecast._replace(lead=4, pull=0.5), forecast_share=1)
    for each in (rule, bold):
        slots, values = updates(each, readings)
        assert (values >= np.minimum.accumulate(readings)[slots]).all()
        assert (values <= np.maximum.accumulate(readings)[slots]).all()
        assert set(values[readings[slots] == rest]) == {rest}
    assert (values != readings[slots]).any()


def test_the_report_and_the_header_say_what_is_sent_and_what_a_forecast_gains(tmp_path):
    plain, forecast = (tune(WAVE, 0.1, forecast=asked) for asked in (False, True))
    errors = {"readings": plain.replay["token"].error, "forecasts": forecast.replay["token"].error}
    assert plain.token_errors == forecast.token_errors == errors
    gain = 1 - errors["forecasts"] / errors["readings"]
    assert gain > 0.1  # it leads the wave

    for result, words in ((plain, "only readings"), (forecast, "forecasts, not readings")):
        assert f"sends {words}" in str(result)
        assert f"a gain of {gain:.1%}" in str(result)
        export_c(result.rule, tmp_path / "rule.h")
        assert f"Sends: {result.rule.sends}" in (tmp_path / "rule.h").read_text()
