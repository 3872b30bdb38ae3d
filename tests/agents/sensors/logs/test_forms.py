"""Synthetic logs in the forms that loggers write. Each must give the same readings and steps."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from token_agents import read_log
from token_agents.sensors.logs import reading

COUNT, STEP = 400, 600
TIMES = [datetime(2023, 10, 28, tzinfo=UTC) + timedelta(seconds=STEP * i) for i in range(COUNT)]
VALUES = (21 + np.random.default_rng(0).normal(0, 0.1, COUNT).cumsum()).round(2)
ISO = "{t:%Y-%m-%d %H:%M:%S}"


def rows(line, head="", times=TIMES, values=VALUES):
    """In `line`, t is the time, e the epoch, i the row, v the reading and w another one."""
    return head + "".join(
        line.format(
            t=t,
            e=int(t.timestamp()),
            ms=i * STEP * 1000,
            i=i + 1,
            v=v,
            c=str(v).replace(".", ","),
            w=i * 37 % 101 + 40.5,
        )
        + "\n"
        for i, (t, v) in enumerate(zip(times, values, strict=True))
    )


CLEAN = rows(ISO + ",{v}", "time,temp\n")
FRAME = pd.DataFrame({"time": TIMES, "temp": VALUES})


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for content in sheets:
        sheet = book.create_sheet()
        for row in content:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", content)
    return file.getvalue()


CELLS = [(t.replace(tzinfo=None), v) for t, v in zip(TIMES, VALUES, strict=True)]
TEMP = {"column": "temp"}
FORMS = {
    "row names": (rows(f'"{{i}}","{ISO}",{{w}},{{v}}', '"date","rh","temp"\n'), TEMP),
    "row names, spaces": (rows(f'"{{i}}" "{ISO}" {{w}} {{v}}', '"date" "rh" "temp"\n'), TEMP),
    "row names, epoch": (rows("{i},{e},{v},{w}", "time,temp,rh\n"), TEMP),
    "last column unnamed": (rows(ISO + ",{v},{w}", "time,temp\n"), TEMP),
    "spaces, epoch": (rows("{e} {v}"), {}),
    "spaces, decimal comma": (rows("{e} {c}"), {}),
    "spaces, decimal comma, date": (rows("{t:%d.%m.%Y %H:%M} {c}"), {}),
    "spaces, one name for two": (rows(ISO + "  {v}  {w}", "timestamp temp rh\n"), TEMP),
    "spaces, units": (rows("{t:%m/%d/%Y %I:%M %p} {w} % {v} C", "time rh temp\n"), TEMP),
    "spaces, bracketed units": (
        rows("{e} {w} {v}", "time rh (%) temp (C)\n"),
        {"column": "temp (C)"},
    ),
    "spaces, month names": (rows("{t:%a %b %d %H:%M:%S %Y} {v}"), {"column": 6}),
    "spaces, split date": (
        rows("{t:%Y %m %d %H %M} {v} {w}", "#YY MM DD hh mm temp RH\n#yr mo dy hr mn degC %\n"),
        TEMP,
    ),
    "a space after the time": (rows("{t:%d/%m/%Y %H:%M:%S} {v}C, {w}C"), {"column": 2}),
    "serial monitor": (rows("{t:%H:%M:%S}.000 -> {v}"), {}),
    "serial monitor, two": (rows("{t:%H:%M:%S}.000 -> {w},{v}"), {"column": 3}),
    "brackets": (rows(f"[{ISO}] {{v}}"), {}),
    "labels": (rows(ISO + " rh={w} temp={v}"), TEMP),
    "labels with colons": (rows("{t:%H:%M:%S} -> RH: {w} % Temp: {v} C"), TEMP),
    "labels with commas": (rows(ISO + ",rh={w},temp={v}"), TEMP),
    "dotted clock": (rows("{t:%d/%m/%Y;%H.%M.%S};{c};;", "Date;Time;temp;;\n"), {}),
    "dotted throughout": (rows("{t:%d.%m.%Y %H.%M};{c}"), {}),
    "hyphens throughout": (rows("{t:%Y-%m-%d_%H-%M-%S},{v}"), {}),
    "underscore": (rows("{t:%Y%m%d_%H%M%S},{v}"), {}),
    "compact date, clock": (rows("{t:%Y%m%d,%H:%M},{v}", "date,time,temp\n"), {}),
    "compact date, compact clock": (rows("{t:%Y%m%d,%H%M%S},{v}", "date,time,temp\n"), {}),
    "date, hour, minute": (rows("{t:%Y-%m-%d,%H,%M},{v}", "date,hour,minute,temp\n"), {}),
    "parts": (
        rows(
            "{t.day},{t.month},{t.year},{t.hour},{t.minute},{v}", "day,month,year,hour,min,temp\n"
        ),
        {},
    ),
    "parts and a clock": (rows("{t:%Y,%m,%d,%H:%M},{v}", "year,month,day,time,temp\n"), {}),
    "day of the year": (rows("{t:%Y,%j,%H%M},{v}", "Year,DOY,HHMM,temp\n"), {}),
    "a clock of digits": (rows("7 {t:%Y%m%d %H%M} {v}"), {}),
    "a clock with one dot": (rows("{t:%d/%m/%Y;%H.%M};{c}", "Date;Time;temp\n"), {}),
    "a version number": (rows("{e},1.2.3,{v}", "ts,firmware,temp\n"), {}),
    "python's logging": (rows(ISO + ",123 INFO temp={v}"), {}),
    "millis": (rows("{ms},{v}", "millis,temp\n"), {}),
    "elapsed": (rows("{ms},{v}", "Time (ms),temp\n"), {}),
    "an address first": (rows(f"a4:c1:38:10:22:0f,10.0.0.7,{ISO},{{v}}", "mac,ip,time,temp\n"), {}),
    "a constant time first": (rows(f"2023-10-01T00:00:00Z,{ISO},{{v}}", "start,time,temp\n"), {}),
    "annotations": (
        rows(
            ",,0,{t:%Y-%m-%dT%H:%M:%SZ},{v}",
            "#group,false,false,false,false\n#datatype,string,long,dateTime,double\n,result,table,_time,temp\n",
        ),
        TEMP,
    ),
    "dates in the title": (
        rows(ISO + ",{v}", "Shed\n2023-10-28 to 2023-10-30\n\nTime,temp\n"),
        TEMP,
    ),
    "zone in the header": (
        rows("{i},{t:%m/%d/%y %I:%M:%S %p},{v}", '"#","Date Time, GMT-07:00","temp"\n'),
        TEMP,
    ),
    "a row of formats": (
        rows(f"{ISO}\t{{v}}\tP", "# gauge\ndatetime\ttemp\tcode\n20d\t14n\t10s\n"),
        TEMP,
    ),
    "four header rows": (
        rows(
            ISO + ",{i},{v}",
            "TOA5,shed,CR1000,1,Table1\nTIMESTAMP,RECORD,temp\nTS,RN,Deg C\n,,Avg\n",
        ),
        TEMP,
    ),
    "a long preamble": (rows(ISO + ",{v}", "# a remark\n" * 500 + "time,temp\n"), TEMP),
    "a second header": (CLEAN.replace("\n2023-10-29 00:00", "\ntime,temp\n2023-10-29 00:00"), {}),
    "a remark at a row's end": (
        CLEAN.replace("\n2023-10-29 00:00", ",door opened\n2023-10-29 00:00"),
        {},
    ),
    "given delimiter": (rows(ISO + "::{v}"), {"delimiter": "::"}),
    "mixed delimiters": (rows("{e};rh {w},t={v}"), {"delimiter": "any", "column": 5}),
    "aligned with blanks": (
        rows("{e} {w:6} {v:6}", "      time     rh   temp\n")
        .replace(" 77.5", " " * 5)
        .replace(" 50.5", " " * 5),
        {"delimiter": "fixed", **TEMP},
    ),
    "given header": (
        rows(ISO + ",{w},{v}", "when,1,2\ntime,a,b\n"),
        {"header_row": "1", "column": "2"},
    ),
    "given time column": (rows("{t:%H:%M},{e},{v}", "a,b,temp\n"), {"time_column": "b"}),
    "given parts": (rows("{t:%Y,%m,%d,%H,%M},{v}"), {"time_column": "1,2,3,4,5"}),
    "given pattern": (rows("{t:%Hh%M le %d|%m|%y};{v}"), {"time_format": "%Hh%M le %d|%m|%y"}),
    "given unit": (rows("{ms},{v}", "tick,temp\n"), {"time_column": 1, "time_format": "ms"}),
    **{m.__name__: (m.compress(CLEAN.encode()), {}) for m in (gzip, bz2, lzma)},
    "bzip2, fast": (bz2.compress(CLEAN.encode(), compresslevel=1), {}),
    "zip": (zipped(CLEAN), {}),
    "json lines": (rows('{{"ts": {e}, "data": {{"temp": {v}, "rh": {w}}}}}'), TEMP),
    "packed json lines": (gzip.compress(rows('{{"ts": {e}, "temp": {v}}}').encode()), {}),
    "json array": (FRAME.to_json(orient="records", date_format="iso", indent=1), {}),
    "parquet": (FRAME.to_parquet(), {}),
    "parquet, indexed": (
        FRAME.astype({"temp": "f4"}).set_index("time").tz_convert("Europe/Berlin").to_parquet(),
        {},
    ),
    "xlsx": (workbook([["About"]], [["Shed"], [], ["time", "temp"], *CELLS]), {}),
    "xlsx, date and clock": (workbook([(t.date(), t.time(), v) for t, v in CELLS]), {"sheet": 1}),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log", **options)

    return write_and_read


def check(log, values=VALUES):
    np.testing.assert_array_equal(log.values, values)
    assert set(np.diff(log.times)) == {STEP}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_clean_result(read, name):
    content, options = FORMS[name]
    check(read(content, **options))


@pytest.mark.parametrize(
    ("content", "options", "message", "more"),
    [
        (rows(ISO + ",{w},{v}", "rh,temp\n"), TEMP, "2 names for 3 columns", {"column": 3}),
        (rows("x{w},{v},{w}", "a,temp\n"), TEMP, "2 names for 3 columns", {"column": 2}),
        (rows("{w} {v}", "relative humidity temp\n"), TEMP, "3 names for 2 col", {"column": 2}),
        (rows("{t:%d/%m/%Y %H:%M} {v}C, {w}C"), {}, "--column", {"column": 2}),
        (
            rows("at {t:%d/%m/%Y %H:%M} {v}, {w}"),
            {},
            "--delimiter any",
            {"delimiter": "any", "column": 4},
        ),
        (
            rows("{w},{v}", "a,temp\n"),
            {"time_column": "a"},
            "--time-format",
            {"time_column": "none", **TEMP},
        ),
    ],
    ids=range(6),
)
def test_a_doubt_names_what_settles_it(read, content, options, message, more):
    with pytest.raises(ValueError, match=message):
        read(content, **options)
    assert read(content, **options | more).values.tolist() == VALUES.tolist()


def test_three_digits_after_a_space(read):
    counts = np.random.default_rng(0).integers((10, 100), (30, 999), (99, 2))
    body = "".join(f"{a} {b}\n" for a, b in counts)
    with pytest.raises(ValueError, match="--delimiter none or --delimiter space"):
        read("temp adc\n" + body)
    assert (
        read("temp adc\n" + body, delimiter="space", column="adc").values.tolist()
        == counts[:, 1].tolist()
    )
    assert read("Power (W)\n" + body).values.tolist() == (counts @ [1000, 1]).tolist()


@pytest.mark.parametrize(
    ("content", "where"),
    [
        (rows(f"a,{{v}},{ISO}", "entity_id,temp,time\n") + rows(f"b,on,{ISO}"), "entity_id=a"),
        (rows(f"{ISO},1,{{v}}\n{ISO},2,{{w}}", "time,which,temp\n"), "which=1.0"),
        (rows("{e},shed,{v}\n{e}.5,loft,{w}"), "2=Shed"),
        (rows("{e},7,{v}\n{e}.5,8,{v}", "time,node,temp\n"), "node=7"),
    ],
    ids=["blocks", "shared times", "taking turns", "by name"],
)
def test_stacked_sensors(read, content, where):
    column = "3" if where.startswith("2") else "temp"
    with pytest.raises(ValueError, match=r"several series.*400 rows.*--where"):
        read(content, column=column)
    check(read(content, where=where))
    with pytest.raises(ValueError, match="no row has 'x'"):
        read(content, where=where.split("=")[0] + "=x")
    assert read(content, column=column, where=where.split("=")[0] + "=*").values.size == 2 * COUNT


def test_a_status_is_not_a_second_sensor(read):
    frame = FRAME.assign(
        heater=np.where(np.median(VALUES) < VALUES, "off", "on"), rssi=np.arange(COUNT) % 3
    )
    check(read(frame.to_csv(index=False), column="temp"))


@pytest.mark.parametrize("code", [-200, -127, 85, 99, -9999, 6553.5])
def test_a_missing_code_is_suspected_and_can_be_named(read, code):
    spoilt = np.arange(COUNT) % 50 == 7
    content = rows(ISO + ",{v:.2f}", values=np.where(spoilt, code, VALUES))
    assert f"--missing {code}" in read(content).notes[-1]
    for missing in (str(code), code, f"ERR,{code}"):
        check(log := read(content, missing=missing), np.where(spoilt, np.nan, VALUES))
        assert not any("--missing" in note for note in log.notes)


def test_a_code_with_a_decimal_comma_is_one_code(read):
    log = read("v\n99,9\n9,0\n99,0\n1,5\n", missing="99,9")
    np.testing.assert_array_equal(log.values, [np.nan, 9, 99, 1.5])


@pytest.mark.parametrize("word", ["unavailable", "offline"])
def test_a_long_outage(read, word):
    out = (np.arange(COUNT) > 20) & (np.arange(COUNT) < 330)
    check(
        read(rows(ISO + ",{v}", "t,v\n", values=np.where(out, word, VALUES))),
        np.where(out, np.nan, VALUES),
    )


def test_prefixes_are_brought_to_one_unit(read):
    assert read("p\n1.05 kW\n980 W\n0\n2 mW\n1 MW\n").values.tolist() == [1050, 980, 0, 0.002, 1e6]
    with pytest.raises(ValueError, match="different units"):
        read("t\n20 °C\n68 °F\n")


@given(st.integers(1, COUNT - 3), st.integers(1, 24))
def test_a_torn_row_never_gives_a_false_reading(tmp_path_factory, row, kept):
    lines, path = (
        rows(ISO + ",{v},{w}", "time,temp,rh\n").split("\n"),
        tmp_path_factory.mktemp("t") / "log",
    )
    lines[row : row + 2] = [lines[row][:kept] + lines[row + 1]]
    path.write_text("\n".join(lines))
    log, true = (
        read_log(path, "temp"),
        dict(zip((t.timestamp() for t in TIMES), VALUES, strict=True)),
    )
    assert log.values.size >= COUNT - 2
    assert all(true.get(t) == v for t, v in zip(log.times, log.values, strict=True) if v == v)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("zone", "days"), [("Europe/Berlin", 0), ("America/Denver", 133), ("Australia/Sydney", 161)]
)
def test_clocks_that_change(read, zone, days, order):
    times = [(t + timedelta(days)).astimezone(ZoneInfo(zone)) for t in TIMES][::order]
    content = rows(ISO + ",{v}", times=times)
    assert "--timezone" in read(content).notes[0]
    assert read(content, timezone=zone).times.tolist() == [t.timestamp() for t in times]
    assert "changed nothing" in read(rows("{e},{v}"), timezone=zone).notes[0]


def test_a_counter_that_restarts_keeps_its_order(read):
    check(log := read(rows("{ms},{v}", "millis,temp\n") * 1 + rows("{ms},{v}")), np.tile(VALUES, 2))
    assert "Restarts" in log.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(b"1\n" * 10**5),
        zipped("1\n" * 10**5),
        workbook([["x" * 30_000]] * 10),
        pd.DataFrame({"v": np.zeros(10**5)}).to_parquet(),
    ],
    ids=["gzip", "zip", "xlsx", "parquet"],
)
def test_the_size_limit_applies_after_unpacking(read, monkeypatch, content):
    monkeypatch.setattr(reading, "MAX_BYTES", 100_000)
    assert len(content) < 100_000
    with pytest.raises(ValueError, match=r"unpacks to .* the limit is 100,000"):
        read(content)


@pytest.mark.parametrize("name", ["gzip", "zip", "parquet", "xlsx", "json array"])
def test_a_file_that_was_cut_short_is_refused(read, name):
    with pytest.raises(ValueError, match=r"damaged|not valid JSON"):
        read(FORMS[name][0][:-50])


def test_a_torn_json_line_is_counted(read):
    lines = [json.dumps({"v": v}) for v in VALUES.tolist()]
    log = read("\n".join([*lines, '{"v": 2']))
    assert (log.values.tolist(), "Unreadable lines: 1" in log.notes[0]) == (VALUES.tolist(), True)


@pytest.mark.parametrize(
    "options",
    [
        {"timezone": "Mars/Base"},
        {"timezone": "../x"},
        {"where": "temp"},
        {"header_row": "-1"},
        {"header_row": 999},
        {"delimiter": ""},
        {"time_format": "soon"},
        {"time_format": "%Q"},
        {"sheet": "a"},
        {"time_column": "x"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(read, options):
    ((name, value),) = options.items()
    with pytest.raises(ValueError, match=name.replace("_", "-")) as caught:
        read(CLEAN, **options)
    assert str(value) in str(caught.value)
