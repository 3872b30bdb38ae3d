"""A sender through a failed probe, a deep sleep and a change of release."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import DATA

from token_agents import SendingRule

RULE = SendingRule.load(DATA / "rule_v2.json")
KINDS = {
    "token": RULE,
    "periodic": replace(RULE, kind="periodic", forecast=None),
    "deadband": replace(RULE, kind="deadband", forecast=None, thresholds=(9.0,), longest=30),
}
WALK = 20 + np.random.default_rng(0).normal(0, 0.1, 1500).cumsum()


def messages(sender, readings):
    """By slot, each value that is sent, or "failed". All are delivered."""
    found = {}
    for slot, reading in enumerate(readings):
        if sender.step(reading):
            found[slot] = sender.value
        if sender.report_failure():
            found[slot] = "failed"
        if slot in found:
            sender.ack()
    return found


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_failed_probe_is_reported_and_its_last_reading_is_not_sent(kind, missing):
    sender = KINDS[kind].sender()
    messages(sender, WALK[:200])
    down = messages(sender, [missing] * 100)
    assert set(down.values()) == {"failed"}
    assert min(down) < RULE.period
    assert set(np.diff(list(down))) <= {RULE.period, RULE.period + 1}
    assert len(down) >= 9
    assert sender.missed == 100

    # The reading has not changed, but the receiver thinks that the probe is down.
    assert min(messages(sender, [WALK[199]] * 40)) <= RULE.period
    assert sender.missed == 0


def test_a_probe_that_is_down_at_start_up_sends_its_first_reading():
    sender = KINDS["deadband"].sender()
    assert not any(sender.step(np.nan) for _ in range(RULE.period))
    assert (sender.step(21.5), sender.value) == (True, 21.5)


@given(st.sampled_from(list(KINDS)), st.integers(0, 80))
def test_skipped_slots_are_slots_with_no_reading(kind, slots):
    asleep, awake = KINDS[kind].sender(), KINDS[kind].sender()
    assert messages(asleep, WALK[:50]) == messages(awake, WALK[:50])
    asleep.skip(slots)
    for _ in range(slots):
        awake.step(np.nan)
    assert messages(asleep, WALK[50:120] * 2) == messages(awake, WALK[50:120] * 2)


def test_a_sender_goes_on_from_its_bytes():
    first, second = RULE.sender(), RULE.sender()
    messages(first, WALK[:333])
    second.restore(first.save())
    assert messages(second, WALK[333:]) == messages(first, WALK[333:]) != {}


def test_other_bytes_are_refused():
    saved = RULE.sender().save()
    for wrong in (b"", saved[1:], b"\1" + saved[1:], KINDS["periodic"].sender().save()):
        with pytest.raises(ValueError, match="not a state that this rule saved"):
            RULE.sender().restore(wrong)


@pytest.mark.parametrize(
    ("changes", "digest"),
    [
        ({}, 2491220196),
        ({"ack": False, "retry": 1, "refill": "random"}, 1448025248),
        ({"kind": "periodic", "forecast": None}, 509330393),
        ({"kind": "deadband", "forecast": None, "thresholds": (0.3,), "longest": 25}, 3340480573),
    ],
)
def test_version_1_sends_what_its_release_did(changes, digest):
    """The digests were made by the release e0d89b7."""
    rule = SendingRule.load(DATA / "rule_v1.json")
    bold = rule.forecast._replace(fast=0.3, clip=2.5, lead=2, pull=0.3, adapt=0.5)
    sender = replace(rule, **{"forecast": bold} | changes).sender()
    readings = np.where(np.arange(WALK.size) % 400 < 90, np.nan, WALK)
    sent = []
    for slot, reading in enumerate(readings):
        if sender.step(reading):
            sent.append((slot, sender.value))
            sender.ack()
    assert zlib.crc32(repr(sent).encode()) == digest
    with pytest.raises(ValueError, match="version 1"):
        sender.report_failure()


def test_version_2_is_saved_again_unchanged(tmp_path):
    RULE.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (DATA / "rule_v2.json").read_text()
    assert (RULE.version, RULE.sends) == (2, "readings")
