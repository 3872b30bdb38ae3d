"""Tuned rules on their devices. `make devices` sets up the tools that the slow tests need."""

import itertools
import re
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support import ROOT

from token_agents import SendingRule, export_c, export_esphome, tune

SLOTS = 100_000
MANUAL = ROOT / "docs" / "sensors.md"
STRICT = [
    "-std=c99",
    "-pedantic",
    "-Wall",
    "-Wextra",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Werror",
]
ESPHOME = shutil.which("esphome", path=ROOT / ".venv" / "esphome" / "bin")
# The readings are made on the device, as `readings` makes them. It prints a hash of what it sent.
# Now and then it goes into a deep sleep, which wipes all but the saved bytes.
MAIN = """
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "room.h"
#ifdef __AVR__
#include <avr/interrupt.h>
#include <avr/sleep.h>
static int put(char c, FILE *file)
{ (void)file; while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = (uint8_t)c; return 0; }
static FILE serial = FDEV_SETUP_STREAM(put, NULL, _FDEV_SETUP_WRITE);
#endif
int main(void)
{
    room_sender s;
    uint32_t t, draw = 1, hash = 0, sent = 0, bits;
    int32_t walk = 0;
    unsigned char retained[ROOM_SAVED_BYTES];
    memset(retained, 0, sizeof retained);
    if (room_restore(&s, retained))
        return 1;
    for (t = 0; t < 100000; t++) {
        float reading;
        draw = draw * 1664525u + 1013904223u;
        walk += (int32_t)((draw >> 24) % 41) - 20;
        reading = t % 9000 > 6000 ? 0.0f : (float)(walk + (int32_t)(draw >> 8 & 31)) / 100.0f;
        if (t < 3 || (draw >> 16) % 50 == 0 || t % 1000 > 930)
            reading = t % 2 ? (float)NAN : (float)INFINITY;
        if (t % 97 == 96) {
            room_save(&s, retained);
            memset(&s, 0xA5, sizeof s);
            retained[t % sizeof retained] ^= 4;
            if (room_restore(&s, retained))
                return 2;
            retained[t % sizeof retained] ^= 4;
            if (!room_restore(&s, retained))
                return 3;
            room_skip(&s, t % 13 ? t % 7 : t * 40000u);
        }
        if (room_step(&s, reading)) {
            memcpy(&bits, &s.value, 4);
            hash = hash * 31 + (bits << 1 ? bits : 0) + t;
            sent++;
            if (ACK && (draw >> 13) % 5)
                room_ack(&s);
        }
        hash += s.missed;
#if VERSION > 1
        if (t % 3000 < 2000 && room_report_failure(&s)) {
            hash = hash * 31 + t;
            room_ack(&s);
        }
#endif
    }
#ifdef __AVR__
    UCSR0B = 1 << TXEN0;
    stdout = &serial;
#endif
    printf("sent %lu hash %lu;\\n", (unsigned long)sent, (unsigned long)hash);
#ifdef __AVR__
    cli();
    sleep_mode();
#endif
    return 0;
}
"""
SMALLEST = """
#include "room.h"
static room_sender s;
static volatile float reading, radio;
int main(void)
{ room_init(&s); for (;;) if (room_step(&s, reading)) { radio = s.value; room_ack(&s); } }
"""


@cache
def readings():
    draw, walk, found = 1, 0, []
    for t in range(SLOTS):
        draw = (draw * 1664525 + 1013904223) % 2**32
        walk += (draw >> 24) % 41 - 20
        reading = 0.0 if t % 9000 > 6000 else (walk + (draw >> 8 & 31)) / 100
        missing = t < 3 or (draw >> 16) % 50 == 0 or t % 1000 > 930
        found.append(([np.inf, np.nan][t % 2] if missing else reading, (draw >> 13) % 5 > 0))
    return found


@cache
def rule_of(kind, ack, refill):
    """A token rule has every term at work. "forecast" and "version 1" are token rules too."""
    rules = tuning(ack, refill).rules
    if kind in ("periodic", "deadband"):
        return rules[kind]
    busy = rules["token"].forecast._replace(
        fast=0.3, clip=2.5, lead=0.5, pull=0.15, adapt=0.5, snap=1, low=0.0
    )
    token = replace(rules["token"], forecast=busy, now=0.35, retry=float(not ack), longest=40)
    if kind == "version 1":
        return replace(token, version=1, forecast_share=1, patience=0)
    return replace(token, patience=0.5, forecast_share=0.75 * (kind == "forecast"))


@cache
def tuning(ack=True, refill="steady"):
    values = [reading for reading, _ in readings()[:1000]]
    return tune(values, 0.07, ack=ack, refill=refill, slot="1min")


@cache
def in_python(rule):
    sender, sent, digest = rule.sender(), 0, 0
    for t, (reading, delivered) in enumerate(readings()):
        if t % 97 == 96:
            sender.skip(t % 7 if t % 13 else t * 40_000)
        if sender.step(reading):
            bits = int(np.float32(sender.value + 0.0).view(np.uint32))
            sent, digest = sent + 1, (digest * 31 + bits + t) % 2**32
            if rule.ack and delivered:
                sender.ack()
        digest = (digest + sender.missed) % 2**32
        if rule.version > 1 and t % 3000 < 2000 and sender.report_failure():
            digest = (digest * 31 + t) % 2**32
            sender.ack()
    assert 0.01 * SLOTS < sent < 0.08 * SLOTS
    return f"sent {sent} hash {digest};"


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def build(rule, folder, *compiler, source=MAIN):
    rule.save(folder / "room.json")
    export_c(SendingRule.load(folder / "room.json"), folder / "room.h")
    (folder / "main.c").write_text(source)
    run(
        *compiler,
        f"-DACK={int(rule.ack)}",
        f"-DVERSION={rule.version}",
        "main.c",
        "-o",
        "main",
        cwd=folder,
    )


KINDS = ["periodic", "deadband", "token", "forecast", "version 1"]
EVERY = list(itertools.product(KINDS, [True, False], ["steady", "random"]))
QUICK = [("token", True, "steady"), ("forecast", False, "random"), ("version 1", True, "steady")]
ON_AVR = [
    *QUICK,
    ("deadband", False, "random"),
    ("deadband", True, "steady"),
    ("periodic", True, "steady"),
]


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c not in QUICK)) for c in EVERY], ids=str
)
def test_the_header_decides_as_python_does(case, tmp_path):
    build(
        rule := rule_of(*case),
        tmp_path,
        "cc",
        *STRICT,
        "-O3",
        "-march=native",
        "-ffp-contract=fast",
    )
    assert run("./main", cwd=tmp_path).strip() == in_python(rule)


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("avr-gcc") and shutil.which("simavr")), reason="make devices")
@pytest.mark.parametrize("case", ON_AVR, ids=str)
def test_an_avr_decides_as_python_does(case, tmp_path):
    compiler = "avr-gcc", "-mmcu=atmega328p", "-Os", "-std=c99", "-Wall", "-Wextra", "-Werror"
    build(rule := rule_of(*case), tmp_path, *compiler)
    assert in_python(rule) in run(
        "simavr", "-m", "atmega328p", "-f", "16000000", "main", cwd=tmp_path
    )

    build(rule, tmp_path, *compiler, source=SMALLEST)
    code, data, bss = map(int, run("avr-size", "main", cwd=tmp_path).splitlines()[1].split()[:3])
    print(f"\n{case}: {code + data} bytes of flash, {data + bss} of static RAM")
    assert (code + data < 8192, data + bss < 256) == (True, True)


@pytest.mark.slow
@pytest.mark.skipif(not ESPHOME, reason="make devices")
def test_esphome_accepts_the_filters(tmp_path):
    export_esphome(replace(tuning().rule, name='"; !include x'), tmp_path / "room.yaml")
    assert "Configuration is valid" in run(ESPHOME, "config", "room.yaml", cwd=tmp_path)

    (on_a_parent,) = re.findall(r"```yaml\n(.*?)```", MANUAL.read_text("utf-8"), re.S)
    board = "esphome:\n  name: room\nesp8266:\n  board: d1_mini\n"
    (tmp_path / "dht.yaml").write_text(board + on_a_parent)
    assert "Configuration is valid" in run(ESPHOME, "config", "dht.yaml", cwd=tmp_path)


def test_the_exported_filters_are_the_ones_that_were_replayed(tmp_path):
    """ESPHome's filters, as its manual describes them, on a clock in milliseconds with jitter."""
    export_esphome(result := tuning(), tmp_path / "room.yaml")
    text = (tmp_path / "room.yaml").read_text()
    assert "filters:\n      - filter_out: nan\n      - throttle" in text
    slot, gate, beat = map(int, re.findall(r"(\d+)ms", text))
    delta, values = float(re.search(r"delta: (.*)", text)[1]), result.values[result.split :]
    passed, beaten, reference, sent = 0, 0, values[0], 0
    for t, value in enumerate(values):
        if (now := t * slot + t % 7 * 5) - passed >= gate:
            passed, due, moved = now, now - beaten >= beat, abs(value - reference) > delta
            beaten, reference = now if due else beaten, value if moved else reference
            sent += due or moved
    assert sent == result.platforms["esphome"].replay.updates > 10


def test_a_name_stays_text(tmp_path):
    rule = replace(tuning().rule, name="*/ #error x\n@ack{ $p ??/")
    build(rule, tmp_path, "cc", *STRICT, source=SMALLEST)
    assert "#error" not in (tmp_path / "room.h").read_text()
    with pytest.raises(ValueError, match="--slot"):
        export_esphome(replace(rule, slot_seconds=None), tmp_path / "room.yaml")


RADIO = """
#include <math.h>
#include <stdio.h>
static int slot, sent, failures;
static float read_sensor(void) { return slot < 700 ? (float)(slot / 40) : (float)NAN; }
static int radio_send(float value) { sent += value == read_sensor(); return 1; }
static void radio_send_failure(void) { failures++; }
"""
AWAKE_THEN_ASLEEP = """
int main(void)
{
    room_init(&s);
    for (slot = 0; slot < 1000; slot++)
        every_slot();
    printf("%d %d ", sent, failures);
    for (slot = sent = 0; slot < 700; slot += 20)
        on_waking(20);
    printf("%d", sent);
    return 0;
}
"""


def test_the_manuals_c_runs(tmp_path):
    """A wakeup every 20 slots has a token each time, if the skipped slots are counted."""
    snippets = re.findall(r"```c\n(.*?)```", MANUAL.read_text("utf-8"), re.S)
    source = "\n".join([RADIO, *snippets, AWAKE_THEN_ASLEEP])
    build(tuning().rules["periodic"], tmp_path, "cc", *STRICT, source=source)
    awake, failures, asleep = map(int, run("./main", cwd=tmp_path).split())
    assert (awake, asleep) == (48, 34)
    assert failures == pytest.approx(300 / 15, abs=1)


def test_the_header_is_c_plus_plus_too(tmp_path):
    """Arduino and ESPHome compile it as that."""
    if not shutil.which("c++"):
        pytest.skip("needs a C++ compiler")
    flags = "-x", "c++", "-std=c++11", "-Wall", "-Wextra", "-Werror"
    build(rule_of("forecast", False, "random"), tmp_path, "c++", *flags, source=SMALLEST)


# Each line is a reading to try on a copy of the sender, or after "!" one for the sender itself.
TRIALS = """
#include <stdio.h>
#include "room.h"
int main(void) {
    room_sender s, copy;
    char kind;
    double x;
    room_init(&s);
    while (scanf(" %c %lf", &kind, &x) == 2) {
        copy = s;
        if (kind == '?')
            printf("%d", room_step(&copy, (float)x));
        else if (room_step(&s, (float)x) && ACK)
            room_ack(&s);
    }
    return 0;
}
"""


@pytest.mark.parametrize("case", [*QUICK, ("deadband", True, "steady")], ids=str)
def test_the_header_agrees_on_both_sides_of_every_boundary(case, tmp_path):
    """Bisection finds two neighbouring floats, of which Python sends one."""
    rule = replace(rule_of(*case), rate=0.5)  # so that there is mostly a token to spend
    sender, trial = rule.sender(), rule.sender()

    def sends(reading):
        trial.restore(sender.save())
        return trial.step(reading)

    lines, expected = [], ""
    for reading, _ in readings()[:400]:
        tried = [1e30, float(np.float32(1e30)), float(np.nextafter(np.float32(1e30), np.inf))]
        around = np.float32(reading + np.array([-50, -2, -0.5, 0, 0.5, 2, 50]))
        for low, high in itertools.pairwise(around if np.isfinite(reading) else ()):
            if sends(low) != sends(high):
                while (middle := (low + high) / 2) not in (low, high):
                    low, high = (middle, high) if sends(middle) == sends(low) else (low, middle)
                tried += [float(low), float(high)]
        lines += [*(f"? {each!r}" for each in tried), f"! {reading!r}"]
        expected += "".join(str(int(sends(each))) for each in tried)
        if sender.step(reading) and rule.ack:
            sender.ack()
    assert len(expected) > 3 * 400 + 40
    build(rule, tmp_path, "cc", "-O2", source=TRIALS)
    done = subprocess.run(tmp_path / "main", input="\n".join(lines), text=True, capture_output=True)
    assert done.stdout == expected
