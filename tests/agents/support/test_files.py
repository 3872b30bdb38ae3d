import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from token_agents.support import files
from token_agents.support.files import write_csv


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(UnicodeError):
        files.write_text(tmp_path / "kept", "\ud800")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("kept", "old")]


@given(st.lists(st.text("a=+-@;,\"' \t\r\n", min_size=1), min_size=1, max_size=4, unique=True))
def test_text_stays_in_its_cell_and_stays_text(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("csv") / "table.csv"
    write_csv(path, texts, [{text: text for text in texts}, dict.fromkeys(texts, -1.5)])
    with path.open(newline="") as file:
        header, row, numbers = csv.reader(file)
    assert (header, numbers) == (row, ["-1.5"] * len(texts))
    for cell, text in zip(row, texts, strict=True):
        assert cell in (text, f"'{text}")
        assert not cell.lstrip().startswith(tuple("=+-@"))
