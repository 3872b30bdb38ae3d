"""Whole kinds of file, in each of their usual spellings. All hold the same readings."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from token_agents import read_log

STEP = 605
# They cross a midnight, and the end of summer time.
TIMES = [datetime(2023, 10, 28, 9, tzinfo=UTC) + timedelta(seconds=STEP * i) for i in range(150)]
VALUES = (21 + np.random.default_rng(0).normal(0, 0.1, len(TIMES)).cumsum()).round(2).tolist()
ROWS = list(zip(TIMES, VALUES, strict=True))
POINTS = [{"at": t.isoformat(), "value": v} for t, v in ROWS]
OTHERS = [{"at": t.isoformat(), "value": v + 30} for t, v in ROWS]
DATE = "{t.year}-{t.month}-{t.day}"
CLOCK = "{t.hour}:{t.minute}:{t.second}"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log").write_text(text, "utf-8")
        return read_log(tmp_path / "log", **options)

    return read


def lines(form, head="", rows=ROWS):
    return head + "".join(form.format(t=t, v=v, i=i) + "\n" for i, (t, v) in enumerate(rows))


def assert_right(log, step=STEP):
    assert log.values.tolist() == VALUES
    assert set(np.diff(log.times)) == {step}


@pytest.mark.parametrize(
    "form",
    [
        f"{DATE} {CLOCK},{{v}}",
        f"{DATE}T{CLOCK};{{v}}",
        f'"{CLOCK}","{{t.year}}.{{t.month}}.{{t.day}}","{{v}}"',
        f"{{t.day}}/{{t.month}}/{{t.year}}\t{CLOCK}\t{{v}}",
        f"{{t.day}}.{{t.month}}.{{t.year}} {CLOCK} {{v}}",
        f"{CLOCK},{{v}}",
        f"{CLOCK} -> {{v}}",
    ],
)
def test_clocks_and_dates_without_leading_zeros(read, form):
    assert_right(read(lines(form)))


def test_whole_hours_without_leading_zeros(read):
    hourly = [(TIMES[0] + timedelta(hours=i), v) for i, v in enumerate(VALUES)]
    assert_right(read(lines(DATE + ",{t.hour}:{t.minute},{v}", "date,time,temp\n", hourly)), 3600)


@pytest.mark.parametrize(
    ("head", "form", "column"),
    [
        ("Year,Month,Day,Hour,Minute,Second,Probes", "{t:%Y,%m,%d,%H,%M,%S},{v},1{v},2{v},", 7),
        ("Year,Month,Day,Hour,Minute,Second,Probes", "{t:%Y,%m,%d,%H,%M,%S},1{v},{v}", 8),
        ("Year,Month,Day,Hour,Minute,Second,Temp", "{i},{t:%Y,%m,%d,%H,%M,%S},{v}", "Temp"),
        ("time,probes", "{t},{v},1{v},2{v}", "probes"),
        ("date,time", "{t:%Y-%m-%d,%H:%M:%S},1{v},{v}", 4),
    ],
)
def test_a_header_with_fewer_names_than_columns(read, head, form, column):
    assert_right(read(lines(form, head + "\n"), column=column))


def test_so_too_with_a_counter_for_the_time(read):
    text = "millis,probes\n" + "".join(f"{5000 * i},{v},1{v}\n" for i, v in enumerate(VALUES))
    assert_right(read(text, column=2), 5)


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "document",
    [
        {"series": {"unit": "C", "points": POINTS}},
        {"channel": {"id": 9, "created_at": "2020-01-01", "tags": [{"a": 1}]}, "feeds": POINTS},
        {"results": [{"name": "shed", "values": [[t.timestamp(), v] for t, v in ROWS]}]},
        {"hourly": {"time": [t.isoformat() for t in TIMES], "temperature": VALUES}},
        {"pages": [{"items": POINTS[:100]}, {"items": POINTS[100:]}]},
        [POINTS],
    ],
)
def test_records_inside_a_json_document(read, document, indent):
    assert_right(read(json.dumps(document, indent=indent)))


@pytest.mark.parametrize(
    ("document", "where"),
    [
        ({"shed": POINTS, "loft": OTHERS}, "series=shed"),
        ([{"id": "loft", "points": OTHERS}, {"id": "shed", "points": POINTS}], "id=shed"),
    ],
)
def test_several_lists_of_records_are_several_series(read, document, where):
    with pytest.raises(ValueError, match="several series"):
        read(json.dumps(document))
    assert_right(read(json.dumps(document), where=where))


@pytest.mark.parametrize("frame", ["// from the gateway\n{}", "```json\n{}\n```\n"])
def test_a_comment_or_a_fence_around_json(read, frame):
    assert_right(read(frame.format(json.dumps({"points": POINTS}, indent=2))))


def test_a_cut_document_is_refused_as_such(read):
    with pytest.raises(ValueError, match="not valid JSON"):
        read(json.dumps({"points": POINTS}, indent=2)[:-20])


@pytest.mark.parametrize(
    "stamp",
    [
        "{t:%Y-%m-%dT%H:%M:%S%z}[Europe/Berlin]",
        "{t:%Y-%m-%d %H:%M:%S %z %Z}",
        "{t:%Y-%m-%d %H:%M:%S %Z%z}",
        "{t:%Y-%m-%d %H:%M:%S %z} Europe/Berlin",
        "{t:%a %b %d %Y %H:%M:%S GMT%z} (Central European Standard Time)",
    ],
)
def test_zone_names_beside_offsets(read, stamp):
    local = [(t.astimezone(ZoneInfo("Europe/Berlin")), v) for t, v in ROWS]
    assert_right(read(lines(stamp + ",{v}", "time,temp\n", local)))
    points = [{"at": stamp.format(t=t), "value": v, "zone": f"{t:%Z}"} for t, v in local]
    assert_right(read(json.dumps({"points": points})))


NAMES = 'Date Time,"Air Temp, °C (logger 1)",rel_humidity,dewPoint\n'


@pytest.mark.parametrize(
    ("column", "offset"), [("Air", 0), ("temp", 0), ("°C", 0), ("hum", 100), ("point", 200)]
)
def test_any_start_or_word_of_a_name_picks_its_column(read, column, offset):
    log = read(lines("{t},{v},1{v},2{v}", NAMES), column=column)
    assert log.values == pytest.approx(np.add(VALUES, offset))


@pytest.mark.parametrize("column", ["d", "emp", "5", ""])
def test_but_not_one_that_fits_several_or_none(read, column):
    with pytest.raises(ValueError, match="--column must pick one"):
        read(lines("{t},{v},1{v},2{v}", NAMES), column=column)


@pytest.mark.parametrize("row", [0, 70, 149])
@pytest.mark.parametrize("odd", ["LOW BATT", "", "7"])
def test_one_odd_cell_leaves_a_text_column_constant(read, row, odd):
    rows = lines("{t},{v},ok").splitlines()
    rows[row] = rows[row].replace("ok", odd)
    assert_right(read("\n".join(["time,temp,status", *rows])))
