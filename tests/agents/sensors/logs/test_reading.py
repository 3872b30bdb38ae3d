from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from token_agents import read_log
from token_agents.sensors.logs import reading
from token_agents.sensors.logs.log import as_log
from token_agents.sensors.logs.slots import into_slots
from token_agents.sensors.logs.units import share_of_slots

TIMES = [datetime(2024, 3, 11, tzinfo=UTC) + timedelta(minutes=90 * i) for i in range(60)]
VALUES = np.random.default_rng(0).normal(20, 15, 60).round(2)


def text(when="%Y-%m-%d %H:%M:%S", sep=",", head="time{}value\n", mark=".", step=1, end="\n"):
    stamps = [when(t) if callable(when) else t.strftime(when) for t in TIMES]
    rows = [
        f"{t}{sep}{str(v).replace('.', mark)}{end}" for t, v in zip(stamps, VALUES, strict=True)
    ]
    return head.format(sep) + "".join(rows[::step])


def shifting_zone(time):
    return time.astimezone(timezone(timedelta(hours=1 + (time.day > 12))))


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, slot=None, **options):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "log.csv").write_bytes(data)
        return into_slots(read_log(tmp_path / "log.csv", **options), slot)

    return write_and_read


VARIANTS = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "cp1252": text(head="Zeit{}Temperatur °C\n").encode("cp1252"),
    "cp1251": text(head="Время{}Температура воздуха\n").encode("cp1251"),
    "semicolons": text(sep=";", mark=","),
    "tabs": text(sep="\t", mark=","),
    "quoted decimal commas": text(sep=',"', mark=",", end='"\n', head="time,value\n"),
    "title": text(head="Boiler room, March\n\nExported,2024-04-01\ntime{}value\n"),
    "padded title": text(sep=";", head="sep=;\nBoiler room;\n;\nTIME{}VALUE\n"),
    "no header": text(head=""),
    "blank rows": text(end="\n\n,\n"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "trailing delimiter": text(end=",\n"),
    "constant column": text(head="time,id,value\n", sep=",A7,"),
    "units": text(end=" °C\n"),
    "footer": text() + "End of log\n",
    "newest first": text(step=-1),
    "iso": text("%Y-%m-%dT%H:%M:%S.000Z"),
    "lower case": text("%Y-%m-%dt%H:%M:%Sz"),
    "day first": text("%d/%m/%Y %H:%M"),
    "month first": text("%m/%d/%Y %I:%M:%S %p"),
    "short year": text("%d-%m-%y %H:%M"),
    "dots": text("%d.%m.%Y %H:%M"),
    "slashes": text("%Y/%m/%d %H:%M"),
    "month name": text("%d-%b-%Y %H:%M").upper(),
    "long": text('"%A, %B %d, %Y %H:%M UTC"'),
    "ctime": text("%a %b %d %H:%M:%S %Y"),
    "two columns": text("%d/%m/%Y,%H:%M", head="date,time,value\n"),
    "compact": text("%Y%m%d%H%M%S"),
    "offsets": text(lambda t: shifting_zone(t).isoformat()),
    "offsets, day first": text(lambda t: shifting_zone(t).strftime("%d/%m/%Y %H:%M %z")),
    "epoch": text(lambda t: int(t.timestamp())),
    "epoch, bare": text(lambda t: int(t.timestamp() * 1000), head=""),
    "spreadsheet days": text(lambda t: t.timestamp() / 86400 + 25569),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_spelling_gives_the_clean_result(read, name):
    slotted = read(VARIANTS[name])
    assert (slotted.values.tolist(), slotted.seconds) == (VALUES.tolist(), 5400)


@pytest.mark.parametrize("head", ["", "value\n", "My sensor\n\nvalue\n"])
@pytest.mark.parametrize("mark", [".", ","])
def test_a_single_column(read, head, mark):
    assert read(text("", sep="", head=head, mark=mark)).values.tolist() == VALUES.tolist()


@pytest.mark.parametrize("head", ["", "door\n"])
def test_text_states(read, head):
    assert read(head + "Open\nCLOSED\n open\nN/A\nclosed\n").values.tolist() == [1, 0, 1, 1, 0]


def test_gaps_missing_values_and_repeats_are_reported(read):
    rows = [(0, 1), (1, "NA"), (2, 3), (2, 4), (5, 5), (6, "ERR"), (7, 7), (8, 8)]
    content = "".join(f"2024-01-01 00:0{minute},{value}\n" for minute, value in rows)
    slotted = read(content)
    assert slotted.values.tolist() == [1, 1, 4, 4, 4, 5, 5, 7, 8]
    for expected in ("Missing values: 2", "shared slots: 1", "Gaps: 2 slots", "such as 'ERR'"):
        assert expected in " ".join(slotted.notes)
    assert read(content, "row").values.tolist() == [1, 1, 3, 4, 5, 5, 7, 8]
    assert read(content, "3min").values.tolist() == [4, 5, 8]


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        ("01/02/2024,1\n02/02/2024,2\n", "--date-order", {"date_order": "dmy"}, [1, 2]),
        ("a,B\n1.5,2\n1.2,7\n", r"\('a', 'B'\).*--column", {"column": "b"}, [2, 7]),
        ("1.5;2\n1.2;7\n", "--column", {"column": 1}, [1.5, 1.2]),
        ('v\n"1,234"\n"2,500"\n', "--decimal", {"decimal": "."}, [1234, 2500]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, option, values):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **option).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time,value\n", "no readings"),
        (b"PK\x03\x04rest", "save it as CSV"),
        (text() + "9999-01-01 00:00:00,3\n", "9999-01-01.*stray timestamp"),
        (text(head="1970-01-01 00:00:00,3\n"), "1970-01-01.*stray timestamp"),
        (text(mark=","), "--decimal|--column|fields"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_limits(read, monkeypatch):
    with pytest.raises(ValueError, match="the limit is 10,000,000"):
        read(text(), "1ms")
    monkeypatch.setattr(reading, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match="the limit is 100"):
        read(text())


def test_series_and_arrays():
    series = pd.Series(VALUES, pd.DatetimeIndex(TIMES).tz_convert("Asia/Tokyo"))
    assert into_slots(as_log(series), None).seconds == 5400
    assert as_log(pd.Series(["On", None, "off"], dtype="string")).labels == ("off", "on")
    assert np.isnan(as_log(pd.Series([1, None], dtype="Int64")).values[1])
    with pytest.raises(ValueError, match="one-dimensional"):
        as_log(np.zeros((3, 2)))


def test_rates_in_words():
    for rate in (0.1, "0.1", "10%", "1/10", "6/hour", "6 per Hour", "144/day", "1/10min"):
        assert share_of_slots(rate, 60) == 0.1
    for rate, slot in (("6/hour", None), ("61/hour", 60), ("0", 60), ("6/moon", 60), (2, 60)):
        with pytest.raises(ValueError, match="rate"):
            share_of_slots(rate, slot)


def test_a_spoilt_first_value_is_reported_and_not_taken_for_a_header(read):
    assert "such as 'about 3'" in read(text(head="2024-03-10 22:30:00,about 3\n")).notes[0]


def test_one_state_stays_one_state_however_its_accent_is_stored(read):
    content = "fermé\nferme\u0301\nouvert\n".encode() * 5 + "fermé\n".encode("cp1252")
    assert read(content).values.tolist() == [0, 0, 1] * 5 + [0]


@pytest.mark.parametrize(
    "tail", ["", "2024-03-15 00:00:00,ERR\n", "End of log,3\n", "2024-03-15 00:00:00,\n"]
)
def test_the_short_cut_for_large_logs_changes_nothing(read, monkeypatch, tail):
    careful = read(text() + tail)
    monkeypatch.setattr(reading, "TIDY_BYTES", 0)
    quick = read(text() + tail)
    assert (quick.values.tolist(), quick.notes) == (careful.values.tolist(), careful.notes)
    assert (reading.read_tidy((text() + tail).encode()) is None) == bool(tail)
