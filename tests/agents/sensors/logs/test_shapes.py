"""Rows that are wider than their header, names on two lines, short clocks, and lone JSON lists."""

import json

import numpy as np
import pandas as pd
import pytest

from token_agents import read_log

TIMES = pd.date_range("2024-03-20 00:30", periods=200, freq="30min")
SECONDS = (TIMES - pd.Timestamp(0)).total_seconds().tolist()
WAVE = np.arange(200) % 23
NOISE = np.random.default_rng(0).uniform(15, 25, 200)


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "log").write_text("\n".join(lines) + "\n")
        return read_log(tmp_path / "log", **options)

    return read


@pytest.mark.parametrize("digits", [1, 2, 3])
@pytest.mark.parametrize(
    ("header", "tail"),
    [("time,temp", ""), ("time,temp,state,status", ",on,"), ("time,temp,a,b", ",,")],
)
def test_unquoted_decimal_commas_are_refused(read, digits, header, tail):
    numbers = [f"{value:.{digits}f}".replace(".", ",") for value in NOISE]
    lines = [header, *(f"{t},{number}{tail}" for t, number in zip(TIMES, numbers, strict=True))]
    with pytest.raises(ValueError, match=f"'{numbers[0]}' looks like one number"):
        read(lines, column="temp")
    assert "cells a row" in read(lines, column="temp", decimal=".").notes[0]


def test_other_surplus_cells_are_read_with_a_note(read):
    lines = [
        "time,humidity,lux",
        *(f"{t},{40 + w},{30 * w}," for t, w in zip(TIMES, WAVE, strict=True)),
    ]
    log = read(lines, column="lux")
    assert (log.values.tolist(), "3 names for 4 cells" in log.notes[0]) == (
        (30 * WAVE).tolist(),
        True,
    )


def test_a_few_rows_with_a_decimal_comma_are_left_out(read):
    lines = [
        "time,temp,lux,status",
        *(f"{t},{w},{30 * w}," for t, w in zip(TIMES, WAVE, strict=True)),
    ]
    lines[51] = f"{TIMES[50]},4,5,120,"
    log = read(lines, column="lux")
    assert log.values.tolist() == np.delete(30 * WAVE, 50).tolist()
    assert log.notes[0].startswith("Unreadable rows: 1")


UPPER = ["", "", "Temp", "Hi", "Dew", "In", "In"]
LOWER = ["Date", "Time", "Out", "Temp", "Pt.", "Temp", "Dew"]
JOINS = {
    "right": lambda cells: "".join(f"{cell:>9}" for cell in cells),
    "left": lambda cells: "".join(f"{cell:<9}" for cell in cells),
    "tabs": "\t".join,
    "commas": ",".join,
}


@pytest.mark.parametrize("join", JOINS.values(), ids=JOINS)
def test_names_on_two_lines(read, join):
    rows = [
        [f"{t:%d/%m/%y}", f"{t:%H:%M}", *(f"{10 * k + w / 10:.1f}" for k in range(5))]
        for t, w in zip(TIMES, WAVE, strict=True)
    ]
    lines = ["Weather station log", *map(join, [UPPER, LOWER, *rows])]
    for k, name in enumerate(["Temp Out", "Hi Temp", "Dew Pt.", "In Temp", "In Dew"]):
        log = read(lines, column=name)
        assert (log.name, log.values[0], log.times.tolist()) == (name, 10 * k, SECONDS)
    assert read(lines, column="Out").name == "Temp Out"
    with pytest.raises(ValueError, match="must pick one"):
        read(lines, column="Dew")


def test_one_name_for_a_date_and_its_clock(read):
    header = ["Scan No ,Date and Time,  Light,  ,", " , ,RAW VALUE ,CALIBRATED VALUE,"]
    rows = [
        f"{i},{t:%d/%m/%Y} , {t:%H:%M:%S},{100 * w},{7 * w}"
        for i, (t, w) in enumerate(zip(TIMES, WAVE, strict=True))
    ]
    assert read([*header, *rows], column="calibrated").values.tolist() == (7 * WAVE).tolist()
    assert read([*header, *rows], column="raw").name == "Light RAW VALUE"


@pytest.mark.parametrize("halves", [("a", "p"), ("A", "P"), (" a", " p")])
@pytest.mark.parametrize(
    "form", ["{date} {clock} {value}", "{date} {clock},{value}", "{date};{clock};{value}"]
)
def test_a_clock_with_one_letter(read, halves, form):
    lines = [
        form.format(
            date=f"{t:%d/%m/%y}",
            clock=f"{t.hour % 12 or 12}:{t:%M}{halves[t.hour >= 12]}",
            value=f"{w / 10}",
        )
        for t, w in zip(TIMES, WAVE, strict=True)
    ]
    log = read(lines)
    assert (log.times.tolist(), log.values.tolist()) == (SECONDS, (WAVE / 10).tolist())


READINGS = NOISE.round(2).tolist()
DOCUMENTS = {
    "alone": READINGS,
    "beside a unit": {"unit": "C", "temp": READINGS},
    "nested": {"data": {"temp": READINGS}, "tags": ["a", "b"]},
    "in a record": [{"unit": "C", "temp": READINGS}],
    "beside a few records": {"channels": [{"id": 1}, {"id": 2}], "temp": READINGS},
    "rows": [list(pair) for pair in zip(SECONDS, READINGS, strict=True)],
}


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("document", DOCUMENTS.values(), ids=DOCUMENTS)
def test_a_json_list_is_as_many_readings(read, document, indent):
    assert read([json.dumps(document, indent=indent)]).values.tolist() == READINGS


def test_json_lists_of_two_lengths_must_be_chosen_between(read):
    lines = [json.dumps({"temp": READINGS, "lux": READINGS[:150]})]
    with pytest.raises(ValueError, match="several"):
        read(lines)
    assert read(lines, where="series=lux").values.size == 150


def test_full_width_digits(read):
    wide = "20.03".translate({code: code + 0xFEE0 for code in range(33, 127)})
    assert read(["temp", wide, "20.5", "21.25"]).values.tolist() == [20.03, 20.5, 21.25]
