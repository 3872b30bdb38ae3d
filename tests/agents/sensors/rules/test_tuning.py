import json
import math
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

from token_agents import SendingRule, fit, tune
from token_agents.sensors.rules.tuned import lorawan
from token_agents.sensors.rules.tuned.lorawan import time_on_air
from token_envs.buckets import Bucket

WALK = (20 + np.random.default_rng(0).normal(0, 0.1, 2000).cumsum()).round(2)
SLOW_RADIO = {"spreading_factor": 12, "payload": 20}


@cache
def tuned(ack=True):
    return tune(WALK, "6/hour", slot="1min", ack=ack)


def by_hand(rule, readings, draw):
    """The slots of the updates and the receiver's errors, through the sender's own interface."""
    sender, held, slots, errors = rule.sender(), readings[0], [], []
    for t, reading in enumerate(readings):
        if sender.step(reading):
            slots.append(t)
            if draw.random() < rule.p_s:
                held = sender.value
                sender.ack() if rule.ack else None
        errors.append(abs(reading - held))
    return np.array(slots), np.array(errors)


@pytest.mark.parametrize("ack", [True, False])
@pytest.mark.parametrize("name", ["deadband", "token"])
def test_the_report_is_what_a_sender_gets(name, ack):
    result, draw = tuned(ack), np.random.default_rng(1)
    slots, errors = zip(
        *(by_hand(result.rules[name], WALK[1000:], draw) for _ in range(25)), strict=True
    )
    found = result.replay[name]
    assert (found.mae, found.updates) == pytest.approx(
        (np.mean(errors), np.mean([len(s) for s in slots])), rel=0.04
    )
    assert found.rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.05)
    assert found.p95 == pytest.approx(np.quantile(errors, 0.95), rel=0.07)
    assert result.replay["token"].mae < 0.9 * result.replay["periodic"].mae


def test_periodic_sending_on_a_ramp(quick):
    """The age is uniform over a period, plus a period for each loss in a row."""
    result = tune(np.arange(4000.0), 0.1, p_s=0.8)
    assert result.replay["periodic"].mae == pytest.approx(4.5 + 10 * 0.2 / 0.8, rel=0.02)
    period = (result.replay["chosen"].mae + 0.5) / 0.75
    assert result.periodic_updates == pytest.approx(2000 / period, rel=0.05)


@pytest.mark.parametrize("forecast", [False, True])
def test_on_noise_it_sends_the_middle(quick, forecast):
    """A rule that sends readings waits for one that is near it."""
    noise = np.random.default_rng(0).normal(size=6000)
    found = tune(noise, 0.02, metric="rmse", forecast=forecast).replay
    assert (found["periodic"].error, found["chosen"].error) == pytest.approx((2**0.5, 1), rel=0.07)


def test_zigbee_takes_whole_numbers_in_the_attributes_unit(quick):
    fine = WALK + np.random.default_rng(1).normal(0, 0.001, WALK.size)
    cases = [(fine, None, 0.01), (fine, 0.5, 0.5), (fine * 40, None, 1), (fine / 1e4, None, 0.01)]
    for readings, asked, unit in cases:
        result = tune(readings, 0.1, slot=0.7, zigbee_unit=asked)
        zigbee = result.platforms["zigbee"]
        least, most, change = zigbee.entries.values()
        assert {type(least), type(most), type(change)} == {int}
        assert 0 < least <= most <= 65_534
        assert zigbee.unit == unit
        assert change * unit == pytest.approx(zigbee.settings["reportable_change"])
        assert 0 <= change * unit - result.platforms["lwm2m"].settings["st"] < unit
        assert f"reportable_change={change}\n" in str(result)


def test_a_rule_that_does_as_well_for_far_less_is_chosen(quick):
    door = (np.random.default_rng(0).random(2000) < 0.01).cumsum() % 2
    result = tune(door, 1, p_s=1)
    assert (result.chosen, result.replay["chosen"].error) == ("deadband", 0)
    assert "as good as periodic sending, with" in result.verdict


def test_the_held_out_part_has_no_say(quick):
    other = np.concatenate([WALK[:1000], WALK[:1000] ** 2])
    first, second, again = (tune(values, 0.1) for values in (WALK, other, WALK))
    assert (first.chosen, first.rules) == (second.chosen, second.rules)
    assert str(first) == str(again) != str(second)


def test_the_unit_has_no_say(quick):
    first, second = (tune(WALK * unit, 0.1).replay["token"].mae / unit for unit in (1, 2.0**-30))
    assert first == pytest.approx(second, rel=1e-6)


@given(
    st.sampled_from(["periodic", "deadband", "token"]),
    st.floats(0.02, 1),
    st.integers(1, 9),
    st.integers(0, 99),
)
def test_no_window_passes_the_budget_and_no_silence_its_limit(kind, rate, b_max, seed):
    draw, longest = np.random.default_rng(seed), int(1.02 / rate) + 1 + seed % 9
    rule = replace(
        tuned(seed % 2 == 0).rules[kind], rate=rate, b_max=b_max, longest=longest, shortest=1
    )
    slots, _ = by_hand(rule, 20 + draw.standard_cauchy(500) * (np.arange(500) % 200 > 100), draw)
    first, last = np.triu_indices(slots.size)
    assert (last - first + 1 <= b_max + rate * (slots[last] - slots[first] + 1)).all()
    assert np.diff(slots, prepend=0).max() <= longest


def test_a_longest_silence(quick):
    result = tune(WALK, 0.1, slot="1min", max_silence="15min")
    replays = [*result.replay.values(), *(p.replay for p in result.platforms.values())]
    assert (
        max(found.longest_silence for found in replays)
        == 15
        < tuned().replay["token"].longest_silence
    )


def test_the_smallest_budget_for_an_error(quick):
    result = tune(WALK, max_error=0.2)
    less = tune(WALK, 0.7 * result.rate)
    assert result.validation[result.chosen] <= 0.2 < min(less.validation.values())
    assert "smallest budget" in result.verdict


def test_reporting_settings_replay_as_the_standards_say():
    result, cents = tuned(), (100 * WALK[1000:]).round()
    least, most, change = result.platforms["zigbee"].settings.values()
    assert list(result.platforms["lwm2m"].settings.values()) == [least, most, change]
    slots = [0]
    for t, value in enumerate(cents):
        waited = 60 * (t - slots[-1])
        if waited >= most or (
            waited >= least and abs(value - cents[slots[-1]]) >= round(100 * change)
        ):
            slots.append(t)
    zigbee = result.platforms["zigbee"]
    assert zigbee.replay.updates == len(slots) - 1
    assert zigbee.can_overspend == (least < 600)
    first, last = np.triu_indices(len(slots) - 1)
    spans = np.take(slots, last + 1) - np.take(slots, first + 1) + 1
    assert zigbee.replay.burst == pytest.approx((last - first + 1 - 0.1 * spans).max())


def test_zigbee_cannot_wait_for_days(quick):
    assert tune(WALK, 0.05, slot="1h").platforms.keys() >= {"lwm2m", "esphome"}
    assert "Zigbee: its intervals stop" in str(tune(WALK, 0.05, slot="1day"))


@pytest.mark.parametrize(
    ("size", "factor", "ms"), [(14, 7, 46.336), (25, 8, 113.152), (25, 11, 823.296)]
)
def test_published_airtimes(size, factor, ms):
    assert time_on_air(size - 13, factor) == pytest.approx(ms / 1000)


@pytest.mark.parametrize(
    ("budget", "window", "most"),
    [
        ({"airtime": "86.4s/day"}, 1440, 104),
        ({"airtime": "3.6 s per hour"}, 60, 4),
        ({"duty_cycle": "0.5%"}, 60, 21),
        ({"duty_cycle": "0.03%"}, 60, 1),
    ],
)
def test_no_window_passes_a_lorawan_limit(quick, budget, window, most):
    """An update takes 823 ms. Long calms fill the bucket, and each storm then drains it."""
    is_storm = np.arange(9000) // 1500 % 2
    readings = (np.random.default_rng(0).normal(size=9000) * (is_storm + 1e-4)).cumsum()
    result = tune(readings, **budget, spreading_factor=11, payload=12, slot="1min")
    busiest = {}
    for name, rule in result.rules.items():
        sender = rule.sender()
        sent = np.array([sender.step(reading) for reading in readings])
        busiest[name] = np.convolve(sent, np.ones(window, int)).max()
    assert max(busiest.values()) == busiest["periodic"] == most
    assert busiest["token"] >= 0.6 * most

    # A dead probe saves up tokens, and its failure reports take airtime too.
    readings[np.arange(9000) % 3000 < 500] = np.nan
    for rule in result.rules.values():
        sender = rule.sender()
        sent = [sender.step(reading) | sender.report_failure() for reading in readings]
        assert np.convolve(sent, np.ones(window, int)).max() <= most

    for name, platform in result.platforms.items():
        shortest_wait = math.ceil(next(iter(platform.settings.values())) / 60)
        assert math.ceil(window / shortest_wait) <= most, name
        assert not platform.can_overspend


@given(st.floats(2, 100), st.floats(0.7, 5000), st.integers(1, 30))
def test_no_sender_at_all_can_pass_a_lorawan_limit(airtime, slot, b_max):
    radio = lorawan.budget(lorawan.Limit(airtime, 3600), 12, 20, 125, slot, b_max)
    bucket = Bucket.of(0, radio.b_max, radio.rate, "steady")
    credit = bucket.capacity
    updates = 0
    for _ in range(math.ceil(3600 / slot)):
        spent = bucket.unit * (credit >= bucket.unit)
        updates += spent > 0
        credit = min(credit - spent + bucket.gain, bucket.capacity)
    assert updates * time_on_air(20, 12) <= airtime


@pytest.mark.parametrize(("factor", "most"), [(7, 242), (8, 242), (9, 184), (10, 115), (12, 51)])
def test_a_payload_must_fit_its_spreading_factor(factor, most):
    limit = lorawan.limit_of("30s/day", None)
    assert lorawan.budget(limit, factor, most, 125, 60, 5).rate > 0
    with pytest.raises(ValueError, match=f"payload, at SF{factor}.*{most}"):
        lorawan.budget(limit, factor, most + 1, 125, 60, 5)


@pytest.mark.parametrize("live_first", [False, True])
def test_a_change_of_spacing_is_noticed(quick, live_first):
    steps = [*[3600] * 100, *[5] * 1000]
    seconds = np.cumsum(steps[::-1] if live_first else steps)
    series = pd.Series(WALK[:1100], pd.to_datetime(seconds + 1.7e9, unit="s"))
    result = tune(series, 0.1)
    assert result.values.tolist() == (WALK[:1000] if live_first else WALK[99:1100]).tolist()
    (advice,) = re.findall(r"spacing changes .* give --slot '(.*)'", str(result))
    assert tune(series, 0.1, slot=advice).values.size > 100


def test_gaps_and_uneven_rows_are_no_change_of_spacing(quick):
    seconds = np.random.default_rng(0).lognormal(4, 1.2, 1000).cumsum()
    series = pd.Series(WALK[:1000], pd.to_datetime(seconds + 1.7e9, unit="s"))
    assert "spacing" not in str(tune(series, 0.1))


@pytest.mark.parametrize(
    ("readings", "options", "message"),
    [
        (WALK, {"rate": None}, "one budget"),
        (WALK, {"max_error": 1}, "rate and max_error"),
        (WALK, {"rate": None, "max_error": 1e-6}, "out of reach"),
        (WALK, {"metric": "mape"}, "unknown metric"),
        (WALK, {"forecast": "no"}, "forecast must be"),
        (WALK, {"zigbee_unit": 0}, "zigbee_unit must be"),
        (WALK, {"max_silence": 5}, "only every 10"),
        (WALK, {"max_silence": "1h"}, "--slot"),
        (WALK, {"max_silence": 50, "refill": "random"}, "cannot promise"),
        (WALK, {"rate": None, "airtime": "30s/day"}, "--spreading-factor"),
        (WALK, {"rate": None, "duty_cycle": "1", "spreading_factor": 7, "payload": 4}, "1%"),
        (WALK, {"payload": 4}, "--airtime"),
        (WALK, {"rate": None, "duty_cycle": "1%", "refill": "random"}, "only steady refill"),
        (WALK, {"rate": None, "airtime": "1s/day", "slot": "1h"} | SLOW_RADIO, "more than the 1 s"),
        (WALK, {"b_max": 10**9}, "b_max"),
        (WALK[:60], {}, "too short"),
        (WALK * 1e40, {}, "must be within"),
        (WALK * 0, {}, "constant"),
        (["on", "off"] * 100, {}, "use fit"),
    ],
)
def test_refusals(quick, readings, options, message):
    with pytest.raises(ValueError, match=message):
        tune(readings, **{"rate": 0.1} | options)


def test_a_released_rule_still_decides_the_same():
    stored, rule = (
        json.loads((DATA / "rule_v1.json").read_text()),
        SendingRule.load(DATA / "rule_v1.json"),
    )
    assert (rule.forecast._asdict(), list(rule.thresholds)) == (
        stored["forecast"],
        stored["thresholds"],
    )
    assert by_hand(rule, WALK[:100], np.random.default_rng(0))[0].tolist() == [
        16,
        42,
        47,
        66,
        74,
        79,
        89,
    ]


@pytest.mark.parametrize(
    "damage",
    [
        {"version": 2},
        {"version": 3},
        {"kind": "x"},
        {"thresholds": ["1); evil("]},
        {"forecast": {}},
        {"forecast": 3},
        {"rate": 0},
        {"now": 1e300},
        {"ack": "no"},
        {"esphome": {"change": 1}},
    ],
    ids=str,
)
def test_a_damaged_rule_is_refused(damage, tmp_path):
    (tmp_path / "r.json").write_text(
        json.dumps(json.loads((DATA / "rule_v1.json").read_text()) | damage)
    )
    with pytest.raises(ValueError, match=r"r\.json"):
        SendingRule.load(tmp_path / "r.json")


def test_fit_says_when_its_error_is_worse():
    """In the held-out part the readings climb far within the top level."""
    result = fit(np.concatenate([WALK[:1000], 30 + np.arange(1000)]), 0.1, levels=3, delta_max=10)
    assert result.replay["periodic"].mae == pytest.approx(4.5 + 10 * 0.2 / 0.8, rel=0.03)
    assert "worse than periodic" in result.verdict


def test_the_commands(cli, tmp_path, quick, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = pd.date_range("2024", periods=WALK.size, freq="min")
    frame = pd.DataFrame({"time": times, "node": "a", "temp": WALK, "rh": WALK[::-1]}).drop(
        range(7, 10)
    )
    frame.to_csv("room.csv", index=False)
    code, out, _ = cli("inspect", "room.csv")
    assert (code, "--column" in out) == (0, True)
    reading = "room.csv", "--column", "temp", "--where", "node=a", "--missing", "-127"
    facts = json.loads(cli("inspect", *reading, "--json", "--plot", "log.png")[1])
    assert (facts["slot_seconds"], facts["gaps"]["count"], facts["slots"]) == (60, 1, 2000)
    assert facts["range"] == [WALK.min(), WALK.max()]
    assert "2024-01-01 00:04:00" in cli("inspect", *reading)[1]

    outputs = "--save", "room.json", "--plot", "room.png", "--json"
    report = json.loads(cli("tune", *reading, "--rate", "6/hour", "--no-ack", *outputs)[1])
    assert report["replay"]["chosen"]["mae"] < report["replay"]["periodic"]["mae"]
    assert report["sends"] == "readings"
    assert (
        json.loads(cli("tune", *reading, "--rate", "0.1", "--forecast", "--json")[1])["sends"]
        == "forecasts"
    )
    assert cli("export", "room.json", "--c", "room.h", "--esphome", "room.yaml")[0] == 0
    assert "room_ack(&s)" not in (tmp_path / "room.h").read_text()
    assert all(
        (tmp_path / name).stat().st_size > 300 for name in ("log.png", "room.png", "room.yaml")
    )
    assert (
        cli("export", "room.json")[0]
        == cli("export", DATA / "policy_v1.json", "--esphome", "x")[0]
        == 2
    )


@pytest.mark.parametrize(
    ("region", "dwell_time", "most"),
    [
        ("EU868", True, [242, 242, 115, 51, 51, 51]),
        ("us915", False, [242, 125, 53, 11, -1, -1]),
        ("AU915", True, [242, 125, 53, 11, -1, -1]),
        ("AU915", False, [242, 242, 115, 51, 51, 51]),
        ("AS923", True, [242, 125, 53, 11, -1, -1]),
        ("AS923", False, [242, 242, 115, 115, 51, 51]),
        ("CN470", True, [242, 242, 184, 86, 23, -1]),
    ],
)
def test_the_payloads_of_the_regional_parameters(region, dwell_time, most):
    for factor, payload in enumerate(most, start=7):
        if payload >= 0:
            assert lorawan.region_note(region, dwell_time, payload, factor, 125) is None
        with pytest.raises(ValueError, match=region.upper()):
            lorawan.region_note(region, dwell_time, payload + 1, factor, 125)


def test_a_region_is_kept_and_without_one_the_report_names_those_that_object(quick):
    options = {"airtime": "30s/day", "spreading_factor": 10, "payload": 20, "slot": "5min"}
    assert "illegal in US915, AU915 (while its dwell time is on), AS923" in str(
        tune(WALK, **options)
    )
    assert "illegal" not in str(tune(WALK, **options, region="EU868"))
    with pytest.raises(ValueError, match="400 ms, which leaves a payload of at most 11"):
        tune(WALK, **options, region="US915")
    with pytest.raises(ValueError, match="region"):
        tune(WALK, **options, region="Mars")


def test_zigbee_takes_the_attributes_kind_or_type(quick):
    ppm = 600 + 10 * WALK
    named = tune(pd.Series(ppm, name="CO2 (ppm)"), 0.1)
    for result in (named, tune(ppm, 0.1, zigbee_attribute="co2")):
        change = result.platforms["lwm2m"].settings["st"]
        assert result.platforms["zigbee"].entries["reportable_change"] == pytest.approx(
            change / 1e6
        )
        assert re.search(r"reportable_change=0\.0000\d+\n  That assumes CO2 in ppm", str(result))
    assert "type int16, in units of 1." in str(tune(ppm, 0.1))
    assert "zigbee" not in tune(ppm, 0.1, zigbee_attribute="uint8", zigbee_unit=0.001).platforms


@pytest.mark.parametrize("slot", ["1s", "1min", "2.4h", "20day"])
@pytest.mark.parametrize("silence", [None, 10])
def test_no_advice_exceeds_its_field(quick, slot, silence):
    result = tune(WALK, 0.1, slot=slot, max_silence=silence)
    lwm2m = result.platforms["lwm2m"].entries
    assert lwm2m["pmin"] < lwm2m["pmax"]
    (zigbee,) = re.findall(r"^Zigbee: (.*?)^LwM2M:", str(result), re.MULTILINE | re.DOTALL)
    assert max(map(int, re.findall(r"(?:interval=|wait of )(\d+)", zigbee)), default=0) <= 65_534
    assert ("esphome" in result.platforms) == (slot != "20day")
